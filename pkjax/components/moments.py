"""Counts, means and scatters: the sufficient statistics of every conjugate family."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pkjax._backend.arrays import EXACT, sum_over_rows
from pkjax._backend.platforms import by_platform
from pkjax.components.groups import Groups

Statistics = Any  # `Moments`, or a pytree of them

_BLOCK = 2048
_MOST_CELLS_SUMMED = 2**16


class Moments(NamedTuple):
    """Each slot's weighted moments. They are centred, so that float32 keeps their digits.

    Attributes:
        count: broadcasts against `mean`.
        mean: zero where the count is.
        scatter: the sum of squared deviations. It has the mean's shape, or one more axis for
            products of columns, or is `None` for data that are never negative and need none.
    """

    count: Float[Array, "slots ..."]  # type: ignore[assignment]  # hides tuple.count
    mean: Float[Array, "slots ..."]
    scatter: Any = None

    @property
    def joint(self) -> bool:
        return self.scatter is not None and self.scatter.ndim > self.mean.ndim


def divide(total: Array, count: Array) -> Array:
    """A mean, which is zero for an empty slot."""
    return total / jnp.where(count > 0, count, 1)


def outer(a: Float[Array, "*lead d"]) -> Float[Array, "*lead d d"]:
    return a[..., :, None] * a[..., None, :]


def joint_moments(groups: Groups) -> Moments:
    """The moments of whole rows, with the products of their columns."""
    usual = partial(_by_products, groups)
    if groups.num_slots > 1 or groups.x.size > _MOST_CELLS_SUMMED:
        return usual()
    return by_platform(cpu=usual, default=partial(_by_sums, groups))


def _by_sums(groups: Groups) -> Moments:
    """Of one slot. Unlike products, sums take their terms' work into their own launches."""
    x = groups.x.T
    weights = jnp.ones_like(x[0]) if groups.weights is None else groups.weights
    count = weights.sum()
    mean = (weights * divide(jnp.ones_like(count), count) * x).sum(1)
    deviations = x - mean[:, None]
    scatter = (weights * deviations[:, None] * deviations).sum(2)
    return Moments(count.reshape(1, 1), mean[None], scatter[None])


def _by_products(groups: Groups) -> Moments:
    if groups.counts is None:
        totals = groups.sum(lambda x, _: jnp.concatenate([jnp.ones_like(x[:, :1]), x], axis=1))
        count, total = totals[:, :1], totals[:, 1:]
    else:
        count, total = groups.counts[:, None].astype(groups.x.dtype), groups.sum(lambda x, _: x)
    mean = divide(total, count)
    if groups.num_slots > 1:
        return Moments(count, mean, groups.sum(lambda x, slot: outer(x - mean[slot])))

    # For one slot, a matrix product is several times faster than an outer product for each row.
    def by_product(rows: tuple, fresh: Array) -> Array:
        x, weights = rows
        deviations = x.T - mean.T
        weighted = jnp.where(fresh, 1 if weights is None else weights, 0) * deviations
        return jnp.matmul(weighted, deviations.T, precision=EXACT)[None]

    return Moments(count, mean, sum_over_rows(by_product, (groups.x, groups.weights), _BLOCK))


def temper(statistics: Statistics, factor: Float[Array, " slots"]) -> Statistics:
    """The statistics of the same rows, each counted `factor` times."""

    def times(a: Array) -> Array:
        return a * factor.reshape(-1, *[1] * (a.ndim - 1))

    def one(m: Moments) -> Moments:
        count = times(m.count)
        mean = jnp.broadcast_to(m.mean, (len(count), *m.mean.shape[1:]))
        return Moments(count, mean, None if m.scatter is None else times(m.scatter))

    return _each(one, statistics)


def pool(first: Statistics, second: Statistics) -> Statistics:
    """The statistics of both sets of rows. Negative counts in `second` take rows away.

    Taking away what was never there can leave a joint scatter that is not positive definite.
    """

    def one(a: Moments, b: Moments) -> Moments:
        count = a.count + b.count
        gap, share = b.mean - a.mean, divide(b.count, count)
        mean = a.mean + share * gap
        if a.scatter is None or b.scatter is None:
            return Moments(count, jnp.maximum(mean, 0))
        weight = a.count * share
        if a.joint:
            return Moments(count, mean, a.scatter + b.scatter + weight[..., None] * outer(gap))
        return Moments(count, mean, jnp.maximum(a.scatter + b.scatter + weight * gap**2, 0))

    return _each(one, first, second)


def _each(function: Callable[..., Moments], *statistics: Statistics) -> Statistics:
    return jax.tree.map(function, *statistics, is_leaf=lambda node: isinstance(node, Moments))
