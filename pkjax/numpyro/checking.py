"""Finding out how a model uses its labels, and refusing one that is no mixture.

The model's log density is compiled once, term by term. The host then changes some labels or some
slots and sees which terms move. A term that does not depend on them stays the same to the bit.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import MaskedDistribution, Unit, biject_to
from numpyro.ops.provenance import eval_provenance

from pkjax.numpyro.partition import Partition
from pkjax.numpyro.reading import Call, Layout, RowTerms, Site, Values, along, log_terms

_TRIALS = 4  # sets of random values at which the model is tried


class _Facts(NamedTuple):
    """What is known of a site before any value is computed."""

    is_data: bool
    is_reweighted: bool  # masked or scaled, so that its draws do not follow its terms
    free_shape: tuple[int, ...] | None  # unconstrained, for a continuous latent site
    term_shape: tuple[int, ...]
    slot_axis: int | None  # an axis as long as the capacity


class _Outline(NamedTuple):
    labels: str
    size: int
    capacity: int
    sites: dict[str, _Facts]  # all but the labels


def find_layout(call: Call, values: Values, owned: Collection[str]) -> Layout:
    """The layout for a block that owns the sites `owned`. Only the shapes of `values` are used."""
    outline = _outline(call, values, owned)
    slot_axes = {name: _owned_axis(name, outline) for name in owned if name != outline.labels}
    probe = _Probe(call, outline)
    if slot_axes and probe.compiled is None:
        raise ValueError(
            f"PartitionGibbs cannot check the sites {list(slot_axes)} on traced data. Call "
            "MCMC.run outside jit and vmap, or give the block the labels alone."
        )
    rows = {name: _row_terms(name, owners, outline) for name, owners in probe.owners().items()}
    if probe.compiled is not None and outline.capacity > 1:
        for name in dict.fromkeys([*slot_axes, *probe.indexed_by_labels()]):
            _check_empty_slots(probe, name, slot_axes)
    return Layout(outline.labels, outline.size, outline.capacity, rows, tuple(slot_axes.items()))


def _outline(call: Call, values: Values, owned: Collection[str]) -> _Outline:
    found = []

    def look(values: Values) -> None:
        sites = call.sites(values)
        names = [name for name in owned if isinstance(sites[name]["fn"], Partition)]
        if len(names) != 1:
            raise ValueError(
                "The sites of a PartitionGibbs block must include exactly one Partition, outside "
                f"any plate or mask, but {list(owned)} include {len(names)}."
            )
        site = sites.pop(names[0])
        if site["scale"] is not None:
            raise ValueError(
                f"PartitionGibbs cannot sample a scaled Partition. Move {names[0]!r} out of "
                "handlers.scale, which may still hold the likelihood."
            )
        partition = site["fn"]
        facts = {name: _facts(other, partition.capacity) for name, other in sites.items()}
        found.append(_Outline(names[0], partition.size, partition.capacity, facts))

    jax.eval_shape(look, values)
    return found[0]


def _facts(site: Site, capacity: int) -> _Facts:
    law, shape, free_shape = site["fn"], jnp.shape(site["value"]), None
    if not site["is_observed"] and not law.support.is_discrete:
        free_shape = tuple(biject_to(law.support).inverse_shape(shape))
    batch_end = len(shape) - law.event_dim
    plates = [batch_end + frame.dim for frame in site["cond_indep_stack"]]
    axes = [*plates, *range(len(free_shape))] if free_shape else []
    axis = next((axis for axis in axes if free_shape and free_shape[axis] == capacity), None)
    is_data = site["is_observed"] and not isinstance(law, Unit)
    is_reweighted = site["scale"] is not None or isinstance(law, MaskedDistribution)
    return _Facts(is_data, is_reweighted, free_shape, log_terms(site).shape, axis)


def _owned_axis(name: str, outline: _Outline) -> int:
    facts = outline.sites[name]
    if facts.slot_axis is None or facts.slot_axis >= len(facts.term_shape) or facts.is_reweighted:
        raise ValueError(
            "Beside the labels, PartitionGibbs can own only continuous sites, unmasked and "
            f"unscaled, with an independent value for each of the {outline.capacity} slots. "
            f"Give {name!r} to another block."
        )
    return facts.slot_axis


class _Probe:
    """The model's terms as a function of the labels and of unconstrained values."""

    def __init__(self, call: Call, outline: _Outline) -> None:
        self.outline = outline
        self.generator = np.random.default_rng(0)

        def terms(labels: Any, free: Values) -> dict[str, Any]:
            def constrained(site: Site) -> Any:
                name = site["name"]
                return biject_to(site["fn"].support)(free[name]) if name in free else None

            sites = call.sites({outline.labels: labels}, constrained)
            return {name: log_terms(sites[name]) for name in outline.sites}

        example = {"labels": self.some_labels(), "free": self.some_values()}
        sources = eval_provenance(terms, **example)
        self.row_sites = [name for name in outline.sites if "labels" in sources[name]]
        # Compiled ahead of time, so that it runs at once although NumPyro may be tracing.
        constants = jax.make_jaxpr(terms)(**example).consts
        traced = any(isinstance(constant, jax.core.Tracer) for constant in constants)
        self.compiled = None if traced else jax.jit(terms).lower(*example.values()).compile()

    def some_labels(self, among: np.ndarray | None = None) -> np.ndarray:
        slots = np.arange(self.outline.capacity) if among is None else np.flatnonzero(among)
        return self.generator.choice(slots, self.outline.size).astype(np.int32)

    def some_values(self) -> Values:
        return {
            name: self.generator.uniform(-2, 2, facts.free_shape).astype(jnp.result_type(float))
            for name, facts in self.outline.sites.items()
            if facts.free_shape is not None
        }

    def moved(self, before: tuple, after: tuple) -> dict[str, np.ndarray]:
        """Which terms differ between two pairs of labels and values."""
        assert self.compiled is not None
        old, new = jax.device_get((self.compiled(*before), self.compiled(*after)))
        return {
            name: (a != new[name]) & ~(np.isnan(a) & np.isnan(new[name])) for name, a in old.items()
        }

    def owners(self) -> dict[str, np.ndarray]:
        """The row whose label moves each term, or -1 if none is seen to.

        Relabelling the rows with a given bit of their index spells out a term's row in binary.
        Any two rows differ in some bit, so a term of both moves for either value of that bit.
        """
        n, capacity = self.outline.size, self.outline.capacity
        bits = max(1, (n - 1).bit_length())
        shapes = {name: self.outline.sites[name].term_shape for name in self.row_sites}
        seen = {name: np.zeros((bits, 2, *shape), bool) for name, shape in shapes.items()}
        for trial in range(_TRIALS if self.compiled is not None and capacity > 1 else 0):
            labels, free = self.some_labels(), self.some_values()
            if trial % 2:  # a term may feel other rows only while they are all in one slot
                labels = np.full_like(labels, labels[0])
            others = (labels + self.generator.integers(1, capacity, n, np.int32)) % capacity
            for bit, value in np.ndindex(bits, 2):
                mixed = np.where((np.arange(n) >> bit) & 1 == value, others, labels)
                moved = self.moved((labels, free), (mixed, free))
                for name, record in seen.items():
                    record[bit, value] |= moved[name]
        return {name: _spelt_row(name, record) for name, record in seen.items()}

    def indexed_by_labels(self) -> list[str]:
        """The sites that the labels pick from, among those with an axis as long as the capacity.

        Once each has the same value in all slots the labels cannot matter, until such a site
        gets its values back.
        """
        free, labels = self.some_values(), (self.some_labels(), self.some_labels())
        axes = {name: facts.slot_axis for name, facts in self.outline.sites.items()}
        level = {
            name: np.broadcast_to(free[name].take([0], axis), free[name].shape)
            for name, axis in axes.items()
            if axis is not None and name not in self.row_sites
        }

        def labels_matter(values: Values) -> bool:
            moved = self.moved((labels[0], values), (labels[1], values))
            return any(moved[name].any() for name in self.row_sites)

        return [name for name in level if labels_matter(free | level | {name: free[name]})]


def _spelt_row(name: str, seen: np.ndarray) -> np.ndarray:
    if seen.all(1).any():
        raise ValueError(
            f"PartitionGibbs needs rows that are independent given the labels, but a term of "
            f"the site {name!r} depends on the labels of several rows. Let each observation use "
            "only its own row's label, and do not sum the rows in a factor or a joint distribution."
        )
    row = np.tensordot(1 << np.arange(len(seen)), seen[:, 1], 1)
    return np.where(seen.any(1).all(0), row, -1)


def _row_terms(name: str, owners: np.ndarray, outline: _Outline) -> RowTerms:
    for axis, length in enumerate(owners.shape):
        index = along(np.arange(length), axis, owners.ndim)
        if length == outline.size and np.all((owners == index) | (owners < 0)):
            return RowTerms(axis)
    # Should a term of no row depend on the labels after all, each sweep's own check will tell.
    return RowTerms(None, np.where(owners < 0, outline.size, owners).ravel().astype(np.int32))


def _check_empty_slots(probe: _Probe, name: str, owned: dict[str, int]) -> None:
    """Change the site's values in the empty slots, and refuse if a term moves that must not."""
    sites, capacity = probe.outline.sites, probe.outline.capacity
    halves = [probe.generator.permutation(capacity) < capacity // 2 for _ in range(_TRIALS)]
    for empty in [*halves, *np.logical_not(halves)]:
        labels, free = probe.some_labels(~empty), probe.some_values()
        where = along(empty, sites[name].slot_axis, free[name].ndim)
        changed = free | {name: np.where(where, probe.some_values()[name], free[name])}
        for other, moved in probe.moved((labels, free), (labels, changed)).items():
            if moved.any() and (other in probe.row_sites or sites[other].is_data):
                raise ValueError(
                    f"The value of {name!r} in an empty slot reaches the likelihood {other!r}, so "
                    f"the answer would depend on the capacity. Use it only as {name}[labels]: "
                    "do not centre, sort or sum over the slots."
                )
            if name in owned and other in owned:
                moved = moved & along(~empty, owned[other], moved.ndim)
            if name in owned and moved.any():
                raise ValueError(
                    f"PartitionGibbs cannot redraw an empty slot's {name!r} from its prior, since "
                    f"{other!r} depends on it, outside that slot or outside the block. Give the "
                    "block all such per-slot sites, or only the labels."
                )
