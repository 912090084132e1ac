"""Importance draws of a new row's latent cells, for any family whose cells have bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax.components.maths.densities import log_normal_density
from pkjax.components.rows import Data
from pkjax.priors.base import Scalar
from pkjax.priors.special import mean_decay
from pkjax.random.basic import uniform

Row = Float[Array, "*event"]

_NARROW = 0.5  # in standard deviations, as is the next
_FAR = 4.0


def is_latent(row: Data) -> Bool[Array, "*event"]:
    """A missing cell that its family integrates out holds NaN, and is not drawn."""
    return (row.low < row.high) & (row.values == row.values)


def draw_uniformly(key: PRNGKeyArray, row: Data) -> tuple[Row, Scalar]:
    """Cells from within narrow bounds, and their log density."""
    latent = is_latent(row)
    widths = jnp.where(latent, row.high - row.low, 1)
    cells = row.low + widths * uniform(key, widths.shape, widths.dtype)
    return jnp.where(latent, cells, row.values), -jnp.log(widths).sum()


def draw_in_cluster(
    key: PRNGKeyArray, log_likelihood: Callable[[Row], Scalar], row: Data
) -> tuple[Row, Scalar]:
    """Cells from a cluster's normal law, cut to their bounds in turn, and their log density.

    This is the simulator of Geweke, Hajivassiliou and Keane. The law is read from the likelihood's
    derivatives, and if it is not quite normal, the importance weight makes up the difference.
    """
    latent = is_latent(row).ravel()
    values, low, high = (a.ravel() for a in row)

    def placed(shift: Array) -> Row:
        return jnp.where(latent, values + shift, values).reshape(row.values.shape)

    def slope_twice(shift: Array) -> tuple[Array, Array]:
        slope = jax.jacfwd(lambda shift: log_likelihood(placed(shift)))(shift)
        return slope, slope

    curvature, slope = jax.jacfwd(slope_twice, has_aux=True)(jnp.zeros_like(values))
    unit = jnp.eye(len(values), dtype=values.dtype)
    covariance = _inverse(jnp.where(latent[:, None] & latent, -curvature, unit))
    mean = values + (covariance * jnp.where(latent, slope, 0)).sum(1)

    def draw_one(held: tuple, turn: tuple) -> tuple[tuple, Scalar]:
        (cells, mean, covariance), (j, u) = held, turn
        sd = jnp.sqrt(covariance[j, j])
        z, log_q = _between(u, (low[j] - mean[j]) / sd, (high[j] - mean[j]) / sd)
        cell, slopes = jnp.clip(mean[j] + sd * z, low[j], high[j]), covariance[j] / sd
        drawn = cells.at[j].set(cell), mean + slopes * z, covariance - slopes[:, None] * slopes
        held = jax.tree.map(lambda new, old: jnp.where(latent[j], new, old), drawn, held)
        return held, jnp.where(latent[j], log_q - jnp.log(sd), 0)

    # The narrowest go first, since they say the most about the rest.
    order = jnp.argsort(jnp.minimum(high, 1e6) - jnp.maximum(low, -1e6))
    turns = order, uniform(key, values.shape, values.dtype)
    (cells, _, _), log_q = lax.scan(draw_one, (values, mean, covariance), turns)
    return cells.reshape(row.values.shape), log_q.sum()


def _inverse(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Of a positive definite matrix, by the sweep operator, which calls no library."""

    def sweep(j: Array, a: Array) -> Array:
        column, pivot = a[j] / a[j, j], a[j, j]
        a = a - column[:, None] * a[j]
        return a.at[j].set(column).at[:, j].set(column).at[j, j].set(-1 / pivot)

    return -lax.fori_loop(0, len(matrix), sweep, matrix)


def _between(u: Scalar, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
    """Nearly a standard normal variate within the bounds, and its exact log density."""
    # In the lower tail, where small probabilities keep their digits.
    sign = jnp.where(high > -low, -1, 1).astype(u.dtype)
    a, b = jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high)
    mass = ndtr(b) - ndtr(a)
    z = jnp.clip(ndtri(jnp.minimum(ndtr(a) + u * mass, 1 - jnp.finfo(u.dtype).epsneg)), a, b)
    # Where the difference would lose its digits, the law is close to an exponential.
    rate, width = jnp.maximum(-b, 1e-3), jnp.minimum(b - a, 1e6)
    gap = -jnp.log1p(u * jnp.expm1(-rate * width)) / rate
    is_exponential = (width < _NARROW) | (b < -_FAR)
    log_q = jnp.where(
        is_exponential,
        -rate * gap - jnp.log(width * mean_decay(rate * width)),
        log_normal_density(z) - jnp.log(mass),
    )
    return sign * jnp.where(is_exponential, b - gap, z), log_q
