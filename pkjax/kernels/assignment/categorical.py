"""Choosing a row's slot from its weights and one uniform."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pkjax._backend.arrays import unfused
from pkjax._backend.platforms import by_platform
from pkjax.kernels.assignment.antithetic import Circle, in_registers, summed, with_gaps, written_out
from pkjax.kernels.state import NO_SLOT, State

# Up to here the sums over slots are written out, which fuses them into one vectorised loop.
UNROLLED_SLOTS = 96
# Up to this many rows, a chance too small for float32 to resolve beside one does not matter.
ANTITHETIC_ROWS = 2048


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
    if len(state.labels) <= ANTITHETIC_ROWS:
        return state, lambda state: state

    def renumbered(state: State, old: Array, new: Array) -> State:
        slots = (state.counts, state.params, state.log_masses)
        counts, params, log_masses = jax.tree.map(lambda a: jnp.asarray(a)[old], slots)
        labels = new.at[state.labels.astype(jnp.uint32)].get(mode="fill", fill_value=NO_SLOT)
        return state._replace(labels=labels, counts=counts, params=params, log_masses=log_masses)

    order = jnp.argsort(jnp.where(state.occupied, state.log_masses, log_empty)).astype(jnp.int32)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=jnp.int32))
    return renumbered(state, order, places), partial(renumbered, old=places, new=order)


def choose(
    log_p: Float[Array, "slots *rows"],
    old: Int[Array, "*rows"],
    u: Float[Array, "*rows"],
    n: int,
    *,
    gaps: bool = False,
) -> Int[Array, "*rows"]:
    """The next slot of each of some rows among `n`, by a move that keeps the law ∝ exp(log_p).

    For long data this is an independent draw, by inversion. For short, the slots lie round a
    circle, and the row goes half a turn from a uniform point of its own arc. It then
    stays put as seldom as any exact move allows (Suwa, arXiv:2208.03935), and mixes faster.

    With `gaps`, short data's arcs may lie a little apart, which spares their exponentials. A row
    that lands in a gap stays where it is. One in 25 does, and the law is kept all the same.
    """

    def by(make: Callable[[Array, Array], Circle], apart: Callable = operator.call) -> Array:
        circle = make(log_p, old)
        point = apart(lambda: _landing(*circle.measure(), u, n))
        return jnp.where(point > 0, circle.slot_at(point), old)  # else no slot is possible

    is_few, is_one_row = len(log_p) <= UNROLLED_SLOTS, old.size == 1
    if gaps and is_few and n <= ANTITHETIC_ROWS and log_p.dtype == jnp.float32:
        return by(with_gaps, unfused)
    if is_few:
        return by(written_out if is_one_row else in_registers)
    on_a_cpu = partial(summed, by_a_loop=is_one_row)
    return by_platform(cpu=partial(by, on_a_cpu), default=partial(by, summed))


def _landing(total: Array, start: Array, own: Array | float, u: Array, n: int) -> Array:
    if n > ANTITHETIC_ROWS:
        return u * total
    point = start + u * own + total / 2
    return jnp.minimum(jnp.where(point > total, point - total, point), total)
