"""What a model's statements tell before any value is computed, and what that rules out."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, MaskedDistribution, Unit, biject_to
from numpyro.ops.provenance import eval_provenance

from pkjax.numpyro.log_terms import Call, Site, Values, log_terms
from pkjax.numpyro.partition import Partition
from pkjax.numpyro.summing import EnumeratedSite, Factor, Plates, Sums, cannot_sum_out
from pkjax.numpyro.trials import Trials, sites_at


class Facts(NamedTuple):
    """What is known of one site."""

    is_data: bool
    is_discrete: bool
    free_shape: tuple[int, ...] | None  # for a latent site; unconstrained if it is continuous
    slot_axis: int | None  # a continuous site's axis that is as long as the capacity
    plates: Plates
    num_values: int | None  # for a site that is marked for enumeration
    unsummable: str | None  # why such a site could not be summed out


class Outline(NamedTuple):
    """The statements of a model."""

    labels: str
    size: int
    capacity: int
    sites: dict[str, Facts]  # all but the labels
    slot_axes: dict[str, int]  # of the sites that the block owns

    def trials(self) -> Trials:
        shapes = {name: f.free_shape for name, f in self.sites.items() if f.free_shape is not None}
        discrete = {name for name in shapes if self.sites[name].is_discrete}
        return Trials(self.size, self.capacity, shapes, discrete)


Parents = dict[str, set[str]]  # the latent sites that each site's density may depend on


def find_outline(call: Call, values: Values, owned: Collection[str]) -> Outline:
    """The outline for a block that owns the sites `owned`."""
    found = []

    def look(values: Values) -> None:
        sites = call.sites(values)
        labels = _labels_name(sites, owned)
        partition = sites.pop(labels)["fn"]
        capacity = partition.capacity
        facts = {name: _facts(site, capacity) for name, site in sites.items()}
        axes = {n: _owned_axis(sites[n], facts[n], capacity) for n in owned if n != labels}
        found.append(Outline(labels, partition.size, capacity, facts, axes))

    jax.eval_shape(look, values)
    return found[0]


def _labels_name(sites: dict[str, Site], owned: Collection[str]) -> str:
    names = [name for name in owned if isinstance(sites[name]["fn"], Partition)]
    if len(names) != 1:
        raise ValueError(
            "The sites of a PartitionGibbs block must include exactly one Partition, outside "
            f"any plate or mask, but {list(owned)} include {len(names)}."
        )
    site = sites[names[0]]
    if site["scale"] is not None:
        raise ValueError(
            f"PartitionGibbs cannot sample a scaled Partition. Move {names[0]!r} out of "
            "handlers.scale, which may still hold the likelihood."
        )
    if _in_scan(site) or site["kwargs"]["sample_shape"]:
        raise ValueError(
            f"PartitionGibbs samples one partition, but scan or sample_shape makes {names[0]!r} "
            "several. Give each its own site and its own block."
        )
    return names[0]


def _facts(site: Site, capacity: int) -> Facts:
    law, shape, latent = site["fn"], jnp.shape(site["value"]), not site["is_observed"]
    plates = site["cond_indep_stack"]
    is_discrete = latent and law.support.is_discrete
    free_shape, axis = shape if is_discrete else None, None
    if latent and not is_discrete:
        free_shape = tuple(biject_to(law.support).inverse_shape(shape))
        batch_end = len(shape) - law.event_dim
        axes = [*(batch_end + plate.dim for plate in plates), *range(len(free_shape))]
        axis = next((axis for axis in axes if free_shape[axis] == capacity), None)
    is_data = not latent and not isinstance(law, Unit)
    is_marked = latent and site["infer"].get("enumerate") == "parallel"
    enumeration = _enumeration(site) if is_marked else (None, None)
    return Facts(is_data, is_discrete, free_shape, axis, frozenset(plates), *enumeration)


def _enumeration(site: Site) -> tuple[int | None, str | None]:
    """The number of a marked site's values, or else why it cannot be summed out."""
    law = site["fn"]
    if _in_scan(site):
        return None, "it is inside scan"
    planned = {plate.dim for plate in site["cond_indep_stack"]}
    lengths = enumerate(reversed(jnp.shape(site["value"])), 1)
    if law.event_dim or any(length > 1 and -dim not in planned for dim, length in lengths):
        return None, "it has an axis that is not in a plate"
    try:
        return len(law.enumerate_support(expand=False)), None
    except (NotImplementedError, jax.errors.JAXTypeError):
        return None, "NumPyro cannot list its values"


def _owned_axis(site: Site, facts: Facts, capacity: int) -> int:
    name, axis = site["name"], facts.slot_axis
    # The draws of a masked or scaled site do not follow its terms.
    masked = any(isinstance(law, MaskedDistribution) for law in _layers(site["fn"]))
    if axis is None or axis >= log_terms(site).ndim or masked or site["scale"] is not None:
        raise ValueError(
            "Beside the labels, PartitionGibbs can own only continuous sites, unmasked and "
            f"unscaled, with an independent value for each of the {capacity} slots. "
            f"Give {name!r} to another block."
        )
    if _in_scan(site):
        raise ValueError(f"PartitionGibbs cannot own a site in scan. Give {name!r} to NUTS.")
    try:
        site["fn"].sample(jax.random.key(0))
    except NotImplementedError:
        raise ValueError(
            f"PartitionGibbs redraws empty slots from their prior, but that of {name!r} is "
            "improper or cannot be drawn from. Choose another prior, or give the site to NUTS."
        ) from None
    return axis


def _layers(law: Any) -> Iterator[Distribution]:
    while isinstance(law, Distribution):
        yield law
        law = getattr(law, "base_dist", None)


def _in_scan(site: Site) -> bool:
    return "_scan_current_index" in site["infer"]


def find_parents(call: Call, outline: Outline) -> Parents:
    """The dependencies in the model's code. One may come to nothing, but none is missed."""
    trials = outline.trials()
    example = {outline.labels: trials.labels(), **trials.values()}
    names = {str(place): name for place, name in enumerate(example)}  # any name could be a keyword

    def terms(**inputs: Any) -> dict[str, Any]:
        free = {names[key]: value for key, value in inputs.items()}
        sites = sites_at(call, {outline.labels: free.pop(outline.labels)}, free)
        return {name: log_terms(site) for name, site in sites.items()}

    sources = eval_provenance(terms, **{key: example[name] for key, name in names.items()})
    parents = {name: {names[key] for key in keys} for name, keys in sources.items()}
    for name in parents[outline.labels] & outline.slot_axes.keys():
        raise ValueError(
            f"PartitionGibbs cannot own {name!r}, since the prior of {outline.labels!r} depends "
            "on it. Give it to another block."
        )
    return parents


def find_sums(outline: Outline, parents: Parents) -> Sums:
    """The enumerated sites that bear on the block's own, directly or through each other."""
    sites, owned = outline.sites, {outline.labels, *outline.slot_axes}
    marked = {name for name, facts in sites.items() if facts.num_values or facts.unsummable}
    # A uniform site's density does not depend on its value, yet it belongs to that site's sum.
    uses = {name: own | {name} for name, own in parents.items()}
    reached = set(owned)
    while more := {n for own in uses.values() if own & reached for n in own & marked} - reached:
        reached |= more
    variables = {}
    for name in filter((reached - owned).__contains__, reversed(sites)):
        facts = sites[name]
        if facts.num_values is None:
            raise cannot_sum_out(name, str(facts.unsummable))
        for user in (user for user, own in uses.items() if name in own):
            if user in owned:
                raise cannot_sum_out(name, f"the prior of the block's own {user!r} depends on it")
            if not facts.plates <= sites[user].plates:
                raise cannot_sum_out(name, f"{user!r} uses it outside its plates")
        variables[name] = EnumeratedSite(name, facts.num_values, facts.plates)
    factors = (
        Factor(name, frozenset(variables[n] for n in uses[name] & variables.keys()))
        for name in sites
    )
    # The innermost plates first; within them the last site first, which suits a Markov chain.
    order = sorted(variables.values(), key=lambda variable: -len(variable.plates))
    return Sums(tuple(order), tuple(factor for factor in factors if factor.variables))
