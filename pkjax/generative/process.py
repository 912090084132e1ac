"""The size-biased generative process (Perman, Pitman and Yor 1992), as a pure function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax.priors.base import Prior
from pkjax.random.basic import split, uniform


class DrawnPartition(NamedTuple):
    """A partition drawn from a prior, and the first atoms of the measure that it was drawn from.

    Attributes:
        labels: each row's cluster, numbered in order of first appearance.
        num_clusters: how many of the atoms were picked.
        log_sticks: each atom's weight, as a share of what the atoms before it left.
        log_weights: the atoms' weights, in size-biased order.
        log_remaining: the weight that is left after each atom.
        overflow: a row picked an atom beyond these. Its label is then the capacity.
        exhausted: a rejection loop reached its bound.
    """

    labels: Int[Array, " rows"]
    num_clusters: Int[Array, ""]
    log_sticks: Float[Array, " slots"]
    log_weights: Float[Array, " slots"]
    log_remaining: Float[Array, " slots"]
    overflow: Bool[Array, ""]
    exhausted: Bool[Array, ""]


def draw_partition(key: PRNGKeyArray, prior: Prior, n: int, capacity: int) -> DrawnPartition:
    """Assign n rows: each takes a cluster by its weight, or the next atom by the weight left."""
    prior = prior.with_arrays()
    stick_key, row_key = split(key)
    logits, exhausted = prior.draw_logit_sticks(stick_key, capacity)
    log_left = jnp.pad(jnp.cumsum(log_sigmoid(-logits)), (1, 0))
    log_u = jnp.log(uniform(row_key, (n,), prior.dtype))

    def assign(opened: Array, log_u: Array) -> tuple[Array, Array]:
        return jnp.minimum(opened + (log_u < log_left[opened]), capacity), opened

    num_clusters, opened = lax.scan(assign, jnp.int32(0), log_u)
    labels = jnp.minimum(jnp.searchsorted(-log_left[1:], -log_u).astype(jnp.int32), opened)
    log_sticks = log_sigmoid(logits)
    overflow = (labels == capacity).any()
    log_weights = log_sticks + log_left[:-1]
    return DrawnPartition(
        labels, num_clusters, log_sticks, log_weights, log_left[1:], overflow, exhausted
    )
