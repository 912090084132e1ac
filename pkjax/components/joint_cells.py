"""Latent cells under a multivariate normal, one column after another."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from pkjax.components.data import Data
from pkjax.components.densities import log_normal_density
from pkjax.components.intervals import interval_moments, move_within

Centres = Float[Array, "slots d"]
Matrices = Float[Array, "slots d d"]
Labels = Int[Array, " rows"]
Cells = Float[Array, "rows d"]


def move_cells(
    uniforms: Float[Array, "d 2 rows"],
    loc: Centres,
    precision: Matrices,
    labels: Labels,
    data: Data,
) -> Cells:
    """A move of each latent cell, given the rest of its row."""
    centres = loc[labels].T

    def one_column(x: Array, column: tuple) -> tuple[Array, None]:
        j, weights, u, low, high = column
        weights = weights[labels].T
        old, own = x[j], weights[j]
        mean = old - (weights * (x - centres)).sum(0) / own
        new = move_within(u, old, mean, lax.rsqrt(own), low, high)
        return lax.dynamic_update_index_in_dim(x, new, j, 0), None

    columns = (_positions(loc), precision.swapaxes(0, 1), uniforms, data.low.T, data.high.T)
    return lax.scan(one_column, data.values.T, columns)[0].T


def carry_missing(
    loc: Centres, whitener: Matrices, old: Labels, new: Labels, data: Data
) -> tuple[Cells, Float[Array, " rows"]]:
    """The rows as they would be in other slots, and the log ratio of their densities.

    A missing cell keeps its standardised residual given the columns before it. The Jacobian of
    that map cancels the cell's own density.
    """
    gaps, centres = (data.values - loc[old]).T, loc[new].T

    def one_column(carry: tuple[Array, Array], column: tuple) -> tuple[tuple, None]:
        (moved, log_ratio), (j, weights, missing) = carry, column
        here, there = weights[old].T, weights[new].T
        before, after = (here * gaps).sum(0), (there * (moved - centres)).sum(0)
        value = moved[j] + jnp.where(missing, (before - after) / there[j], 0)
        gain = jnp.log(there[j] / here[j]) + (before - after) * (before + after) / 2
        moved = lax.dynamic_update_index_in_dim(moved, value, j, 0)
        return (moved, log_ratio + jnp.where(missing, 0, gain)), None

    missing = jnp.isinf(data.low) & jnp.isinf(data.high)
    start = (data.values.T, jnp.zeros_like(gaps[0]))
    columns = (_positions(loc), whitener.swapaxes(0, 1), missing.T)
    moved, log_ratio = lax.scan(one_column, start, columns)[0]
    return moved.T, log_ratio


def log_cell_probability(
    loc: Centres, covariance: Matrices, data: Data
) -> Float[Array, "rows slots"]:
    """The log density of the exact cells, plus the log probability of the others given those.

    After an interval the rest of the row is taken for normal again, with the right mean and
    covariance (Mendell and Elston 1974). That is exact for one interval and any missing cells.
    """
    d, rows = loc.shape[1], len(data.low)

    def condition(carry: tuple, step: Array) -> tuple[tuple, None]:
        mean, spread, total = carry
        j = step % d
        low, high, sd = data.low[:, j], data.high[:, j], jnp.sqrt(spread[j, j])
        a, b = (low - mean[j]) / sd, (high - mean[j]) / sd
        exact, turn = low == high, (low == high) == (step < d)
        turn &= jnp.isfinite(low) | jnp.isfinite(high)
        log_p, shift, left = interval_moments(a, b)
        log_p = jnp.where(exact, log_normal_density(a) - jnp.log(sd), log_p)
        slopes = jnp.where(turn, spread[j] / sd, 0)
        mean += slopes * jnp.where(turn, jnp.where(exact, a, shift), 0)
        spread -= slopes[:, None] * (slopes * jnp.where(turn & ~exact, 1 - left, 1))
        return (mean, spread, total + jnp.where(turn, log_p, 0)), None

    mean, spread = (jnp.broadcast_to(a.T[..., None], (*a.T.shape, rows)) for a in (loc, covariance))
    steps = jnp.arange(2 * d, dtype=jnp.uint32)
    total = lax.scan(condition, (mean, spread, jnp.zeros_like(mean[0])), steps)[0][2]
    return jnp.where(jnp.isnan(total), -jnp.inf, total).T


def _positions(loc: Centres) -> UInt32[Array, " d"]:
    return jnp.arange(loc.shape[1], dtype=jnp.uint32)
