"""Allocating the rows of one or two clusters between two sides, one row at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pkjax._backend.arrays import entry, unfused
from pkjax._backend.fused_loops import when
from pkjax.components.base import Rows
from pkjax.components.conjugate import CachedStatistics, Conjugate
from pkjax.kernels.assignment.scan import Scalar, Whole

SIDES = 8  # two, and padding that fills a CPU's vector


class Terms(NamedTuple):
    """The prior's part in one attempt.

    Attributes:
        no_sizes: its count of the rows dealt, before there are any.
        joins: `(own, turn)` to the row's log weight on each side, and in the merged cluster.
        log_ratio: the rest of its log ratio of two clusters to one.
        jumped: the slot to which the second side goes, to what the assignment then holds.
        own: `(sizes, row)` to the sides' sizes that count for that row. By default all do.
        put: `(sizes, row, own)` to the sizes with those replaced.
    """

    no_sizes: Array
    joins: Callable[..., tuple[Array, Scalar]]
    log_ratio: Scalar
    jumped: Callable[[Whole], dict[str, Any]]
    own: Callable[..., Array] = lambda sizes, row: sizes
    put: Callable[..., Array] = lambda sizes, row, own: own


class Allocator(NamedTuple):
    """What all of a sweep's allocates share. `empty` is the cache of one slot with no rows."""

    family: Conjugate
    empty: CachedStatistics
    x: Rows
    known: Int[Array, " rows"] | None


class Order(NamedTuple):
    """The two rows that begin the sides. The rest follow from `start` on, in steps of `stride`."""

    first: Whole
    second: Whole
    start: Whole
    stride: Whole


def allocate(
    allocator: Allocator,
    terms: Terms,
    order: Order,
    labels: Int[Array, " rows"],
    logits: Float[Array, " rows"],
    in_full: Any,
) -> tuple[Bool[Array, " rows"], Scalar]:
    """The rows on the second side, and the log of their sizes' prior ratio over their chance.

    Two clusters are dealt as they are. Unless `in_full`, the chance of that is taken for one,
    which can only favour their merge. Rounding in the cache only changes the proposal, and does
    so alike for a split and its merge.
    """
    n, sides = len(labels), jnp.arange(SIDES, dtype=jnp.int32)
    first, second = entry(labels, order.first), entry(labels, order.second)

    def step(carry: tuple, turn: Whole) -> tuple[tuple, None]:
        place, dealt = carry
        row = jnp.where(turn == 0, order.first, jnp.where(turn == 1, order.second, place))
        label, is_anchor = entry(labels, row), turn < 2
        own = terms.own(dealt[1], row)  # read beside their update, all the sizes would be copied

        def add(dealt: tuple) -> tuple:
            cache, sizes, in_second, total = dealt
            joins, of_whole = terms.joins(own, turn)
            side = jnp.where(is_anchor, turn == 1, label == second)
            weigh = partial(_weigh, allocator, row, joins, logits, is_anchor, first == second)
            cache, side, surprise = when(in_full, weigh, (cache, side, jnp.zeros_like(total)))
            # Row by row, as these terms nearly cancel and their separate sums would be vast.
            total += jnp.where(side, joins[1], joins[0]) + surprise - of_whole
            in_second = lax.dynamic_update_index_in_dim(in_second, side, row, 0)
            return cache, terms.put(sizes, row, own + (sides == side)), in_second, total

        is_other = (row != order.first) & (row != order.second)
        dealt = when(is_anchor | (is_other & ((label == first) | (label == second))), add, dealt)
        return ((place + order.stride) % n, dealt), None

    empty = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], SIDES)), allocator.empty)
    nothing = (empty, terms.no_sizes, jnp.zeros(n, bool), jnp.zeros((), logits.dtype))
    return lax.scan(step, (order.start, nothing), jnp.arange(n + 2, dtype=jnp.int32))[0][1][2:]


def _weigh(
    allocator: Allocator,
    row: Whole,
    joins: Float[Array, " sides"],
    logits: Float[Array, " rows"],
    is_anchor: Bool[Array, ""],
    splitting: Bool[Array, ""],
    so_far: tuple[CachedStatistics, Bool[Array, ""], Scalar],
) -> tuple[CachedStatistics, Bool[Array, ""], Scalar]:
    """The cache with the row added, its side, and minus the log of that side's chance.

    A row of known class is never dealt to the second side, so no merge joins two classes.
    """
    (family, _, x, known), (cache, side, _) = allocator, so_far
    sides = jnp.arange(SIDES, dtype=jnp.int32)
    cells = lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False)
    weights = joins + family.log_predictive(cache, cells, sides < 0)
    odds = jnp.nan_to_num(weights[1] - weights[0])
    if known is not None:
        odds = jnp.where(entry(known, row) < 0, odds, -jnp.inf)
    side = jnp.where(splitting & ~is_anchor, entry(logits, row) < odds, side)
    # Or the compiler would work these out again for each part of the cache.
    side, odds = unfused(lambda: (side, odds))
    surprise = jnp.where(is_anchor, 0, jax.nn.softplus(jnp.where(side, -odds, odds)))
    return family.shift_row(cache, cells, (sides == side).astype(x.dtype)), side, surprise
