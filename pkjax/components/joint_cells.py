"""Latent cells under a multivariate normal, one column after another."""

from collections.abc import Callable
from functools import partial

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
    exact = data.low == data.high
    bounded = ~exact & (jnp.isfinite(data.low) | jnp.isfinite(data.high))

    def condition(moments: Callable, turns: Array, carry: tuple, j: Array) -> tuple:
        mean, spread, total = carry
        turn, sd = turns[:, j], jnp.sqrt(spread[j, j])
        log_p, shift, left = moments(*((end[:, j] - mean[j]) / sd for end in ends), sd)
        slopes = jnp.where(turn, spread[j] / sd, 0)
        mean += slopes * jnp.where(turn, shift, 0)
        spread -= slopes[:, None] * (slopes * jnp.where(turn, 1 - left, 1))
        return mean, spread, total + jnp.where(turn, log_p, 0)

    def at_a_point(carry: tuple, j: Array) -> tuple[tuple, None]:
        return condition(_at_a_point, exact & jnp.isfinite(data.low), carry, j), None

    def within(carry: tuple, j: Array) -> tuple[tuple, None]:
        step = partial(condition, lambda a, b, _: interval_moments(a, b), bounded)
        # An interval costs many times what a point does, and most columns have none.
        return lax.cond(bounded[:, j].any(), step, lambda carry, _: carry, carry, j), None

    ends, rows = (data.low, data.high), len(exact)
    mean, spread = (jnp.broadcast_to(a.T[..., None], (*a.T.shape, rows)) for a in (loc, covariance))
    carry = lax.scan(at_a_point, (mean, spread, jnp.zeros_like(mean[0])), _positions(loc))[0]
    total = lax.scan(within, carry, _positions(loc))[0][2]
    return jnp.where(jnp.isnan(total), -jnp.inf, total).T


def _at_a_point(z: Array, _: Array, sd: Array) -> tuple[Array, Array, int]:
    return log_normal_density(z) - jnp.log(sd), z, 0


def _positions(loc: Centres) -> UInt32[Array, " d"]:
    return jnp.arange(loc.shape[1], dtype=jnp.uint32)
