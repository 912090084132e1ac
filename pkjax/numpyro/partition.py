"""A Poisson-Kingman prior as a NumPyro distribution over slot labels."""

import inspect
import math
import traceback
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import Distribution, constraints
from numpyro.infer import init_to_sample

from pkjax._backend.forks import refuse_if_forked
from pkjax._checks import as_count, as_key
from pkjax.components.groups import count_labels
from pkjax.generative.process import draw_partition
from pkjax.numpyro.alarms import stop_if, too_few_slots
from pkjax.priors.base import Prior
from pkjax.random.basic import split, uniform

_STARTING_CLUSTERS = 8
_EXHAUSTED = (
    "A loop reached its bound, which would bias a draw from Partition. Turn on float64 with "
    "numpyro.enable_x64(), or keep the prior's numbers away from the ends of their ranges."
)


class Partition(Distribution):
    """The slots of `size` rows, when a prior's clusters are dealt at random to `capacity` slots.

    `log_prob` is the partition's probability times (capacity - K)! / capacity!, for K clusters.
    It sums to P(K ≤ capacity) and is not renormalised, so the hyperparameters' posterior is that
    of the infinite model. A draw with more clusters than slots raises a `RuntimeError`.

    Args:
        prior: the prior. To learn one of its numbers, give it the result of `numpyro.sample`.
        size: the number of rows.
        capacity: the number of slots.
        validate_args: as for any NumPyro distribution.

    Raises:
        ValueError: for a bad size or capacity, or a prior that holds a distribution.

    Examples:
        >>> import numpy as np, pkjax as pk
        >>> partition = pk.numpyro.Partition(pk.DirichletProcess(1.0), size=2, capacity=4)
        >>> round(float(np.exp(partition.log_prob(np.array([3, 3])))), 3)  # 1/2 * 1/4
        0.125
    """

    pytree_data_fields = ("prior",)
    pytree_aux_fields = ("size", "capacity")

    def __init__(
        self, prior: Prior, size: int, capacity: int = 32, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(prior, Prior):
            raise ValueError(
                f"Partition takes a prior, like PitmanYor(0.3, 1), not a {type(prior).__name__}."
            )
        for name in prior.hyperpriors:
            raise ValueError(
                f"Partition needs a value for {name}, not a distribution. To learn it, draw it in "
                f"the model with numpyro.sample({name!r}, ...) and give the prior the result."
            )
        self.prior = prior
        self.size = as_count("size", size)
        self.capacity = as_count("capacity", capacity)
        super().__init__((), (self.size,), validate_args=validate_args)

    def __repr__(self) -> str:
        return f"Partition({self.prior!r}, size={self.size}, capacity={self.capacity})"

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.integer_interval(0, self.capacity - 1), 1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        refuse_if_forked()
        labels = jnp.asarray(value)
        if labels.shape[-1:] != (self.size,):
            raise ValueError(f"Expected {self.size} labels, but got the shape {labels.shape}.")
        return _log_prob(self.prior, labels, self.capacity)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*batch rows"]:
        if not sample_shape and _looking_for_a_start():
            return _start(
                as_key(key),
                self.size,
                min(self.capacity // 2, self.prior.most_clusters or self.capacity),
            )
        labels, exhausted = _draw(
            as_key(key), self.prior, tuple(sample_shape), self.size, self.capacity
        )
        fault = f"A draw from Partition has more clusters than its {self.capacity} slots."
        full = too_few_slots(fault, "Partition", self.capacity, self.prior, self.size)
        stop_if((labels == self.capacity).any(), full)
        stop_if(exhausted, _EXHAUSTED)
        return labels


@partial(jax.jit, static_argnames="capacity")
def _log_prob(prior: Prior, labels: Array, capacity: int) -> Float[Array, "*batch"]:
    def one(labels: Array) -> Array:
        slots = jnp.clip(labels, 0, capacity - 1).astype(jnp.int32)
        counts = count_labels(slots, capacity)
        log_p = prior.log_eppf(counts, len(labels))
        taken = jnp.arange(capacity, dtype=log_p.dtype)
        log_dealings = jnp.where(taken < (counts > 0).sum(), jnp.log(capacity - taken), 0).sum()
        return jnp.where((slots == labels).all(), log_p - log_dealings, -jnp.inf)

    return jnp.vectorize(one, signature="(n)->()")(labels)


@partial(jax.jit, static_argnames=("shape", "size", "capacity"))
def _draw(
    key: PRNGKeyArray, prior: Prior, shape: tuple[int, ...], size: int, capacity: int
) -> tuple[Int[Array, "*shape rows"], Bool[Array, ""]]:
    def one(key: PRNGKeyArray) -> tuple[Array, Array]:
        assignment_key, slot_key = split(key)
        assignment = draw_partition(assignment_key, prior, size, capacity)
        slots = jnp.argsort(uniform(slot_key, (capacity,), jnp.float32)).astype(jnp.int32)
        labels = jnp.append(slots, jnp.int32(capacity))[assignment.labels]
        return labels, assignment.exhausted

    labels, exhausted = jax.vmap(one)(split(key, math.prod(shape)))
    return labels.reshape(*shape, size), exhausted.any()


@partial(jax.jit, static_argnames=("size", "most"))
def _start(key: PRNGKeyArray, size: int, most: int) -> Int[Array, " rows"]:
    clusters = max(1, min(most, _STARTING_CLUSTERS))
    return (uniform(key, (size,), jnp.float32) * clusters).astype(jnp.int32)


def _looking_for_a_start() -> bool:
    """Whether the model is running under `init_to_sample`, as it does for `Gibbs` and ArviZ.

    They want any valid labels, which a draw from the prior need not be. `init_to_sample` passes
    over discrete sites, and NumPyro's stack of handlers is private, so this looks for that handler
    among the calls in hand. Should it miss one, the start is a true draw, which must fit.
    """
    return any(
        getattr(frame.f_locals["self"], "substitute_fn", None) is init_to_sample
        for frame, _ in traceback.walk_stack(inspect.currentframe())
        if frame.f_code is handlers.substitute.__call__.__code__
    )
