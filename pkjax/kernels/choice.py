"""Choosing a row's slot from its weights and one uniform."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped

from pkjax._platforms import by_platform
from pkjax.kernels.state import State

# Up to here the sums over slots are written out, which fuses them into one vectorised loop.
_UNROLLED_SLOTS = 96
# Up to this many rows, a chance too small for float32 to resolve beside one does not matter.
HALF_TURN_ROWS = 2048
# A row sits where it is with a chance under exp(-60) only far from equilibrium.
_LARGEST_LOG_ODDS = 60.0


def entry(table: Shaped[Array, "slots ..."], slot: Int[Array, "*rows"]) -> Shaped[Array, "*rows"]:
    """Each row's entry of `table`, or of the row's own column if the table has columns."""
    slot = slot.astype(jnp.uint32)  # spares the test for an index from the end
    if table.ndim == 1:
        return table.at[slot].get(mode="promise_in_bounds")
    return jnp.take_along_axis(table, slot[None], 0, mode="promise_in_bounds")[0]


def random_row(coarse: Float[Array, "*a"], fine: Float[Array, "*a"], n: Any) -> Int[Array, "*a"]:
    """One of n rows, from two uniforms, since one in float32 cannot reach each of very many."""
    return ((coarse * 2**16).astype(jnp.int32) * 2**15 + (fine * 2**15).astype(jnp.int32)) % n


def in_choosing_order(
    state: State, log_empty: Float[Array, ""]
) -> tuple[State, Callable[[State], State]]:
    """The slots in the order in which `choose` should add them up, and the way back.

    For long data that is lightest first. At a million rows a birth has a chance near 1e-7, which a
    float32 sum that has already passed a large cluster would round away.
    """
    if len(state.labels) <= HALF_TURN_ROWS:
        return state, lambda state: state

    def renumbered(state: State, old: Array, new: Array) -> State:
        slots = (state.counts, state.params, state.log_masses)
        counts, params, log_masses = jax.tree.map(lambda a: jnp.asarray(a)[old], slots)
        labels = entry(new, state.labels)
        return state._replace(labels=labels, counts=counts, params=params, log_masses=log_masses)

    order = jnp.argsort(jnp.where(state.occupied, state.log_masses, log_empty)).astype(jnp.int32)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=jnp.int32))
    return renumbered(state, order, places), partial(renumbered, old=places, new=order)


def choose(
    log_p: Float[Array, "slots *rows"], old: Int[Array, "*rows"], u: Float[Array, "*rows"], n: int
) -> Int[Array, "*rows"]:
    """The next slot of each of some rows among `n`, by a move that keeps the law ∝ exp(log_p).

    For long data this is an independent draw, by inversion. For short, the slots lie round a
    circle, and the row goes half a turn from a uniform point of its own arc. It then
    stays put as seldom as any exact move allows (Suwa, arXiv:2208.03935), and mixes faster.
    """
    usual = partial(_choose, log_p, old, u, n, len(log_p) <= _UNROLLED_SLOTS)
    return by_platform(cpu=usual, default=usual, kernel=partial(_choose, log_p, old, u, n, False))


def _choose(log_p: Array, old: Array, u: Array, n: int, unrolled: bool) -> Int[Array, "*rows"]:
    # Odds against the row's own slot cannot all underflow, and spare a pass for the maximum.
    own = jnp.maximum(entry(log_p, old), jnp.finfo(log_p.dtype).min)
    odds = jnp.exp(jnp.minimum(log_p - own, _LARGEST_LOG_ODDS))
    ends = list(accumulate(odds)) if unrolled else jnp.cumsum(odds, 0)
    total = ends[-1]
    if n <= HALF_TURN_ROWS:
        point = _start_of(old, ends) + u + total / 2
        point = jnp.where(point > total, point - total, point)
        point = jnp.minimum(point, total)
    else:
        point = u * total
    if isinstance(ends, list):
        new = sum(((end < point).astype(jnp.int32) for end in ends[:-1]), jnp.zeros_like(old))
    else:
        # A parallel sum need not rise with its terms, so a weightless slot is ruled out by name.
        new = jnp.argmax((ends >= point) & (odds > 0), 0).astype(jnp.int32)
    return jnp.where(total > 0, new, old)


def _start_of(slot: Int[Array, "*rows"], ends: list[Array] | Array) -> Float[Array, "*rows"]:
    """Where the slot's arc begins."""
    if not isinstance(ends, list):
        return jnp.where(slot > 0, entry(ends, jnp.maximum(slot - 1, 0)), 0)
    start = jnp.zeros_like(ends[0])
    for k, end in enumerate(ends[:-1]):
        start = jnp.where(slot > k, end, start)
    return start
