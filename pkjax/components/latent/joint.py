"""Latent cells under a multivariate normal, one column after another."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pkjax._backend.arrays import accelerator_rows, in_blocks
from pkjax._backend.platforms import by_platform
from pkjax._backend.unrolling import short_scan, short_sum
from pkjax.components.latent.intervals import (
    fine_interval_moments,
    interval_moments,
    is_carried,
    move_within,
)
from pkjax.components.maths.densities import log_normal_density
from pkjax.components.rows import Data

Centres = Float[Array, "slots d"]
Matrices = Float[Array, "slots d d"]
Labels = Int[Array, " rows"]
Cells = Float[Array, "rows d"]

_CACHED_ENTRIES = 2**15  # of the rows' precisions, in a block on a CPU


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

    columns = (
        _positions(loc.shape[1]),
        precision.swapaxes(0, 1),
        uniforms,
        data.low.T,
        data.high.T,
    )
    return lax.scan(one_column, data.values.T, columns)[0].T


def carry(
    slots: tuple[Centres, Matrices, Float[Array, " slots"]], old: Labels, new: Labels, data: Data
) -> tuple[Cells, Float[Array, " rows"]]:
    """The rows as they would be in other slots, and the log ratio of that move.

    `slots` are the centres, the precisions and the log densities at the centres. The cells that are
    carried keep their standardised residuals given the rest of the row. So the ratio is that of the
    densities of the rest, unless a cell leaves its bounds.
    """
    n, size = len(old), slots[1][0].size

    def every_row() -> tuple[Cells, Array]:
        blocks = jax.tree.map(partial(in_blocks, longest=accelerator_rows(size)), (old, new, data))
        made = lax.map(lambda some: _carry_block(slots, *some), blocks)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], made)

    def those_that_differ() -> tuple[Cells, Array]:
        block = min(max(_CACHED_ENTRIES // size, 32), -(-n // 8))
        (rows,) = jnp.nonzero(old != new, size=n + block, fill_value=0)

        def add_block(turn: Array, made: tuple) -> tuple:
            some = lax.dynamic_slice_in_dim(rows, turn * block, block)
            own = _carry_block(slots, *jax.tree.map(itemgetter(some), (old, new, data)))
            return tuple(whole.at[some].set(part) for whole, part in zip(made, own, strict=True))

        turns = ((old != new).sum(dtype=jnp.int32) + block - 1) // block
        return lax.fori_loop(0, turns, add_block, (data.values, jnp.zeros_like(data.values[:, 0])))

    if n * size <= _CACHED_ENTRIES:  # picking rows would cost more to compile than it saves
        return _carry_block(slots, old, new, data)
    return by_platform(cpu=those_that_differ, default=every_row)


def _carry_block(slots: tuple, old: Labels, new: Labels, data: Data) -> tuple[Cells, Array]:
    # Each array ends with (old and new, rows), and a CPU's vector units run along the rows.
    loc, precision, log_peak = (jnp.moveaxis(a, 0, -1)[..., jnp.stack([old, new])] for a in slots)
    x, low, high = (a.T for a in data)
    d, unit = len(x), np.eye(len(x), dtype=x.dtype)[..., None, None]
    sd = lax.rsqrt(precision[np.arange(d), np.arange(d)].max(1))
    carried = is_carried(low, high, loc[:, 1] - loc[:, 0], sd)
    # From the new slot's centre, since float32 would lose the digits of a cell that is far from it.
    starts = jnp.stack([x, jnp.where(carried, loc[:, 1], x)], 1)
    pulls = short_sum(precision * (starts - loc), 1)
    among = jnp.where((carried[:, None] & carried)[:, :, None], precision, unit)

    def eliminate(held: tuple, j: Array) -> tuple[tuple, tuple]:
        """A column of the Cholesky factor of the carried cells' precision, and a residual."""
        rest, pulls = held
        root = jnp.sqrt(rest[j, j])
        column, residual = rest[j] / root, pulls[j] / root
        left = rest - column[:, None] * column, pulls - column * residual
        return left, (column, root, residual)

    start = among, jnp.where(carried[:, None], pulls, 0)
    factor, roots, residuals = short_scan(eliminate, start, _positions(d))[1]

    def substitute(shift: Array, step: tuple) -> tuple[Array, None]:
        j, column, root, wanted = step
        own = (wanted - short_sum(column * shift, 0)) / root
        return lax.dynamic_update_index_in_dim(shift, own, j, 0), None

    steps = _positions(d), factor[:, :, 1], roots[:, 1], residuals[:, 0] - residuals[:, 1]
    moved = starts[:, 1] + short_scan(substitute, jnp.zeros_like(x), steps, reverse=True)[0]
    moved = jnp.where(carried, moved, x)
    squares = (starts - loc) * pulls - residuals**2
    log_rest = log_peak - short_sum(squares / 2 + jnp.log(roots), 0)
    is_lost = (carried & ~((low <= moved) & (moved <= high))).any(0)
    return moved.T, jnp.where(is_lost, -jnp.inf, log_rest[1] - log_rest[0])


def log_cell_probability(
    loc: Centres, covariance: Matrices, data: Data
) -> Float[Array, "rows slots"]:
    """The log density of the exact cells, plus the log probability of the others given those."""
    return given_cells(loc, covariance, data)[2].T


def given_cells(
    loc: Centres, covariance: Matrices, data: Data, is_fine: bool = False
) -> tuple[
    Float[Array, "d slots rows"], Float[Array, "d d slots rows"], Float[Array, "slots rows"]
]:
    """The mean and covariance of each row's latent values, and `log_cell_probability`.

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

    def moments_within(j: Array, low: Array, high: Array, sd: Array) -> tuple:
        if not is_fine:
            return interval_moments(low, high)
        return fine_interval_moments(low, high, (data.high[:, j] - data.low[:, j]) / sd)

    def within(carry: tuple, j: Array) -> tuple[tuple, None]:
        step = partial(condition, partial(moments_within, j), bounded)
        # An interval costs many times what a point does, and most columns have none.
        return lax.cond(bounded[:, j].any(), step, lambda carry, _: carry, carry, j), None

    ends, rows = (data.low, data.high), len(exact)
    mean, spread = (jnp.broadcast_to(a.T[..., None], (*a.T.shape, rows)) for a in (loc, covariance))
    carry = lax.scan(at_a_point, (mean, spread, jnp.zeros_like(mean[0])), _positions(loc.shape[1]))[
        0
    ]
    mean, spread, total = lax.scan(within, carry, _positions(loc.shape[1]))[0]
    return mean, spread, jnp.where(jnp.isnan(total), -jnp.inf, total)


def _at_a_point(z: Array, _: Array, sd: Array) -> tuple[Array, Array, int]:
    return log_normal_density(z) - jnp.log(sd), z, 0


def _positions(d: int) -> Any:
    return np.arange(d, dtype=np.uint32)
