"""NumPyro's `Predictive`, for models that may have more rows than were fitted."""

import copy
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.infer
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.primitives import Messenger, prng_key
from numpyro.util import soft_vmap

from pkjax._checks import as_key
from pkjax.components.groups import count_labels
from pkjax.numpyro.alarms import stop_if, too_few_slots
from pkjax.numpyro.log_terms import Site, Values
from pkjax.numpyro.partition import Partition
from pkjax.priors.base import Counts, Prior, log_occupied_mass
from pkjax.random.basic import split, uniform

_EXHAUSTED = (
    "A loop reached its bound, which would bias the new rows' labels. Turn on float64 with "
    "numpyro.enable_x64(), or keep the prior's numbers away from the ends of their ranges."
)


class Predictive(numpyro.infer.Predictive):
    """NumPyro's `Predictive`, in which a `Partition` may have more rows than the samples have.

    Call it with the fitted rows first, and the new ones after them. In each draw, the new rows join
    clusters or open them as the prior would, given the drawn labels. Any other site that has grown,
    such as an effect for each subject, keeps its drawn entries and takes the rest from its prior.
    The sites that have grown are returned whole.

    Args:
        model: the NumPyro model.
        posterior_samples: the draws of its latent sites, as `mcmc.get_samples()` gives them.
        **options: any other argument of NumPyro's `Predictive`.

    Raises:
        ValueError: when it is called, for fewer rows or slots than the samples have, or for a site
            whose new entries depend on its old ones.
        RuntimeError: when it is called, if a new row opens a cluster and no slot is free.

    Examples:
        >>> import jax, numpy as np, numpyro, pkjax as pk
        >>> def model(size):
        ...     numpyro.sample("labels", pk.numpyro.Partition(pk.DirichletProcess(1.0), size, 8))
        >>> samples = {"labels": np.array([[0, 0, 5], [2, 2, 2]])}
        >>> pk.numpyro.Predictive(model, samples)(jax.random.key(0), 4)["labels"].shape
        (2, 4)
    """

    def __init__(self, model: Any, posterior_samples: Any = None, **options: Any) -> None:
        super().__init__(model, posterior_samples, **options)

    def __call__(self, rng_key: Any, *args: Any, **kwargs: Any) -> dict[str, Array]:
        """The predictions, by site, for the model's arguments."""
        if not self.posterior_samples:
            return super().__call__(rng_key, *args, **kwargs)
        samples, shapes = self.posterior_samples, jax.tree.map(jnp.shape, self.posterior_samples)
        batch_shape = next(iter(shapes.values()))[: self.batch_ndims]

        def grow(own: tuple[Array, Values]) -> Values:
            def drawn(site: Site) -> Array | None:  # which reaches into a `scan` too
                return own[1].get(site["name"]) if site["type"] == "sample" else None

            model = handlers.substitute(self.model, self.params)
            growing = _Growing(handlers.substitute(model, substitute_fn=drawn), own[1])
            handlers.seed(growing, jax.random.wrap_key_data(own[0]))(*args, **kwargs)
            return growing.made

        count = math.prod(batch_shape)
        keys = jax.random.key_data(split(jax.random.fold_in(as_key(rng_key), 2**30), count))
        keys = keys.reshape(*batch_shape, 2)
        grown = soft_vmap(grow, (keys, samples), len(batch_shape), count if self.parallel else 1)
        whole = copy.copy(self)
        whole.posterior_samples = {**samples, **grown}
        found = numpyro.infer.Predictive.__call__(whole, rng_key, *args, **kwargs)
        return grown | found if self.return_sites is None else found


class _Growing(Messenger):
    """Runs the model on one draw, and keeps in `made` each site that it had to lengthen.

    It also keeps the undrawn sites before those, on which their new entries may depend.
    """

    def __init__(self, fn: Any, draw: Values) -> None:
        super().__init__(fn)
        self._draw, self._undrawn = draw, {}  # type: ignore[var-annotated]
        self.made: Values = {}

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or msg["is_observed"] or msg["name"] not in self._draw:
            return
        name, law = msg["name"], msg["fn"]
        value = given = jnp.asarray(self._draw[name])
        shape, core = law.shape(msg["kwargs"]["sample_shape"]), _unwrapped(law)
        if isinstance(core, Partition):
            value = _with_new_rows(name, core, given)
        elif given.ndim == len(shape) and given.shape != shape:
            value = _with_new_entries(name, law, given, msg["kwargs"]["sample_shape"])
        if value.shape != given.shape:
            self.made |= self._undrawn | {name: value}
        msg["value"] = value

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and not msg["is_observed"] and msg["name"] not in self._draw:
            self._undrawn[msg["name"]] = msg["value"]


def _unwrapped(law: Any) -> Any:
    while type(law).__name__ in ("Independent", "ExpandedDistribution", "MaskedDistribution"):
        law = law.base_dist
    return law


def _with_new_entries(name: str, law: Any, given: Array, sample_shape: tuple[int, ...]) -> Array:
    shape = law.shape(sample_shape)
    tied = len(shape) - len(_unwrapped(law).event_shape)
    is_shorter = any(now < before for now, before in zip(shape, given.shape, strict=True))
    if is_shorter or shape[tied:] != given.shape[tied:]:
        cure = "Pass the fitted rows first, and then the new ones."
        if not is_shorter:
            cure = "Its entries are not independent, so draw the new ones in a site of their own."
        raise ValueError(
            f"The samples of {name!r} have shape {given.shape}, but the model now gives it the "
            f"shape {shape}. {cure}"
        )
    fresh = law.sample(prng_key(), sample_shape).astype(given.dtype)
    return lax.dynamic_update_slice(fresh, given, (0,) * given.ndim)


def _with_new_rows(name: str, law: Partition, given: Array) -> Array:
    size, capacity, fitted = law.size, law.capacity, given.shape[-1] if given.ndim else 0
    if not 0 < fitted <= size:
        raise ValueError(
            f"The samples of {name!r} have {fitted} labels in each draw, but its Partition has "
            f"{size} rows. Pass the fitted rows first, and then the new ones."
        )
    if fitted == size:
        return given
    stop_if(
        ((given < 0) | (given >= capacity)).any(),
        f"The samples of {name!r} have labels outside the Partition's {capacity} slots. Give it at "
        "least the capacity with which it was fitted.",
    )
    rows = given.reshape(-1, fitted).astype(jnp.int32)
    assign = partial(_assign, prior=law.prior, count=size - fitted, capacity=capacity)
    new, full, exhausted = jax.vmap(assign)(split(as_key(prng_key()), len(rows)), rows)
    fault = f"A new row of {name!r} opened a cluster, but all {capacity} slots were taken."
    owner = "Partition, and the size of its slots' plate,"
    stop_if(full.any(), too_few_slots(fault, owner, capacity, law.prior, size))
    stop_if(exhausted.any(), _EXHAUSTED)
    return jnp.concatenate([rows, new], 1).reshape(*given.shape[:-1], size)


def _assign(
    key: PRNGKeyArray, labels: Int[Array, " fitted"], prior: Prior, count: int, capacity: int
) -> tuple[Int[Array, " count"], Bool[Array, ""], Bool[Array, ""]]:
    """Each row picks by weights drawn given those before it. A ratio of EPPFs would round badly."""
    prior = prior.with_arrays()

    def one_row(counts: Counts, key: PRNGKeyArray) -> tuple[Counts, tuple]:
        latent_key, mass_key, surplus_key, pick_key = split(key, 4)
        n: Any = counts.sum().astype(prior.dtype) if count > 1 else len(labels)
        latent, lost = prior.draw_latent(latent_key, counts, n)
        log_masses, stuck = prior.draw_log_masses(mass_key, latent, jnp.maximum(counts, 1))
        log_occupied = log_occupied_mass(log_masses, counts)
        log_surplus, exhausted = prior.draw_log_surplus(surplus_key, latent, log_occupied, counts)
        log_p = jnp.append(jnp.where(counts > 0, log_masses, -jnp.inf), log_surplus)
        u = uniform(pick_key, (2, capacity + 1), log_p.dtype)
        picked = jnp.argmax(log_p - jnp.log(-jnp.log(u[0])))
        # An empty slot's sites are draws from their prior, as a new cluster's should be.
        spare = jnp.argmax(jnp.where(counts > 0, -1, u[1, :-1]))
        slot = jnp.where(picked < capacity, picked, spare).astype(jnp.int32)
        full = (picked == capacity) & (counts > 0).all()
        return counts.at[slot].add(1), (slot, full, lost | stuck | exhausted)

    slots, full, exhausted = lax.scan(one_row, count_labels(labels, capacity), split(key, count))[1]
    return slots, full.any(), exhausted.any()
