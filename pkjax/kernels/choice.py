"""Choosing a row's slot from its weights and one uniform."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from pkjax._platforms import by_platform
from pkjax.kernels.state import State
from pkjax.random.numerics import quick_exp

# Up to here the sums over slots are written out, which fuses them into one vectorised loop.
UNROLLED_SLOTS = 96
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
    is_few, is_one_row = len(log_p) <= UNROLLED_SLOTS, old.size == 1
    in_a_kernel = partial(_arcs, log_p, old, partial(jnp.cumsum, axis=0))
    usual = partial(_arcs, log_p, old, lambda odds: [*accumulate(odds)]) if is_few else in_a_kernel
    if is_few:
        on_a_cpu = usual if is_one_row else partial(_arcs_in_registers, log_p, old)
    else:
        on_a_cpu = partial(_arcs, log_p, old, _sums_by_a_loop) if is_one_row else usual
    ways = {"cpu": on_a_cpu, "default": usual, "kernel": in_a_kernel}
    return by_platform(**{name: partial(_turn, arcs, old, u, n) for name, arcs in ways.items()})


class _Arcs(NamedTuple):
    """The slots' odds and their running sums, as arrays or written out, and the row's own odds."""

    odds: Array | list[Array]
    ends: Array | list[Array]
    own: Array | float


def _arcs(log_p: Array, old: Array, running_sums: Callable) -> _Arcs:
    # Odds against the row's own slot cannot all underflow, and spare a pass for the maximum.
    own = jnp.maximum(entry(log_p, old), jnp.finfo(log_p.dtype).min)
    odds = jnp.exp(jnp.minimum(log_p - own, _LARGEST_LOG_ODDS))
    return _Arcs(odds, running_sums(odds), 1.0)


def _sums_by_a_loop(odds: Array) -> Array:
    """Unlike `cumsum`, this can be part of `one_kernel`."""
    return lax.scan(lambda total, one: (total + one,) * 2, jnp.zeros_like(odds[0]), odds)[1]


def _arcs_in_registers(log_p: Array, old: Array) -> _Arcs:
    """With no gather and no array of odds, so that a CPU's vector of rows takes one pass."""
    each = list(log_p)
    top = reduce(lambda a, b: lax.select(a > b, a, b), each)  # `maximum` would test for NaN too
    odds = [quick_exp(one - top) for one in each]
    return _Arcs(odds, list(accumulate(odds)), _among(odds, old))


def _turn(arcs: Callable[[], _Arcs], old: Array, u: Array, n: int) -> Int[Array, "*rows"]:
    odds, ends, own = arcs()
    total = ends[-1]
    if n <= HALF_TURN_ROWS:
        point = _start_of(old, ends) + u * own + total / 2
        point = jnp.where(point > total, point - total, point)
        point = jnp.minimum(point, total)
    else:
        point = u * total
    if isinstance(ends, list):
        new = sum(((end < point).astype(jnp.int32) for end in ends[:-1]), jnp.zeros_like(old))
    else:
        # A parallel sum need not rise with its terms, so a weightless slot is ruled out by name.
        new = jnp.argmax((ends >= point) & (jnp.asarray(odds) > 0), 0).astype(jnp.int32)
    return jnp.where(total > 0, new, old)


def _start_of(slot: Int[Array, "*rows"], ends: list[Array] | Array) -> Float[Array, "*rows"]:
    """Where the slot's arc begins."""
    if isinstance(ends, list):
        return _among([jnp.zeros_like(ends[0]), *ends[:-1]], slot)
    return jnp.where(slot > 0, entry(ends, jnp.maximum(slot - 1, 0)), 0)


def _among(entries: list[Array], slot: Int[Array, "*rows"]) -> Float[Array, "*rows"]:
    """`entry`, of a table that is written out."""
    found = entries[0]
    for k, one in enumerate(entries[1:]):
        found = lax.select(slot > k, one, found)
    return found
