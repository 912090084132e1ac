"""The slots' odds laid end to end round a circle, in the forms that suit each platform."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pkjax._backend.arrays import entry, unfused
from pkjax._backend.unrolling import cumsum
from pkjax.random.numerics import exp_ceiling, exp_under, quick_exp

LogWeights = Float[Array, "slots *rows"]
Slot = Int[Array, "*rows"]
Length = Float[Array, "*rows"]
Marks = list[Bool[Array, "*rows"]]  # for all but the first of some entries: is it reached?

# A row sits where it is with a chance under exp(-60) only far from equilibrium.
_LARGEST_LOG_ODDS = 60.0


class Circle(NamedTuple):
    """One circle for each of some rows.

    Attributes:
        measure: gives the whole length, where the row's own arc starts, and that arc's length.
        slot_at: a point, above zero and up to the whole length, to the slot that the row gets.
    """

    measure: Callable[[], tuple[Length, Length, Length | float]]
    slot_at: Callable[[Length], Slot]


def summed(log_p: LogWeights, old: Slot, by_a_loop: bool = False) -> Circle:
    """For any number of slots. Unlike `cumsum`, a loop can be part of `fused_loop`."""
    odds = _odds(log_p, old)
    if by_a_loop:
        ends = lax.scan(lambda total, one: (total + one,) * 2, jnp.zeros_like(odds[0]), odds)[1]
    else:
        ends = cumsum(odds, 0)

    def measure() -> tuple[Length, Length, float]:
        return ends[-1], jnp.where(old > 0, entry(ends, jnp.maximum(old - 1, 0)), 0), 1.0

    def slot_at(point: Length) -> Slot:
        # A parallel sum need not rise with its terms, so a weightless slot is ruled out by name.
        return jnp.argmax((ends >= point) & (odds > 0), 0).astype(jnp.int32)

    return Circle(measure, slot_at)


def written_out(log_p: LogWeights, old: Slot) -> Circle:
    """For few slots, whose sums then fuse into one loop."""
    return _of_odds(list(_odds(log_p, old)), old)


def in_registers(log_p: LogWeights, old: Slot) -> Circle:
    """The same with no gather and no array of odds, so that a CPU's vector takes one pass."""
    each = list(log_p)
    top = _largest(each)
    return _of_odds([quick_exp(one - top) for one in each], old)


def with_gaps(log_p: LogWeights, old: Slot) -> Circle:
    """For few slots in float32. Each gets a stretch a little longer than its arc.

    That takes no exponential. The true arc is worked out only where the row is and where it lands.
    """
    widths = [(0, -len(log_p) % 8, 0), *[(0, 0, 0)] * old.ndim]
    log_p = lax.pad(log_p, jnp.float32(-jnp.inf), widths)

    def stretches(places: Sequence[Array]) -> list[Array]:
        return [exp_ceiling(one - top) for one in places]

    def eight_at(marks: Marks) -> list[Length]:
        each = list(log_p)
        return stretches([_last(marks, each[j::8]) for j in range(8)])

    def sum_eights() -> Array:
        return _in_pairs(lax.add, stretches(jnp.unstack(log_p.reshape(-1, 8, *old.shape), axis=1)))

    # Fused, the passes would share more numbers than a CPU has registers for.
    top = unfused(lambda: _largest(list(log_p)))
    sums = unfused(sum_eights)
    return _in_eights(sums, eight_at, old, exp_under)


def _odds(log_p: LogWeights, old: Slot) -> Float[Array, "slots *rows"]:
    """Those against the row's own slot cannot all underflow, and spare a pass for the maximum."""
    own = jnp.maximum(entry(log_p, old), jnp.finfo(log_p.dtype).min)
    return jnp.exp(jnp.minimum(log_p - own, _LARGEST_LOG_ODDS))


def _of_odds(odds: list[Length], old: Slot) -> Circle:
    odds = odds + [jnp.zeros_like(odds[0])] * (-len(odds) % 8)
    sums = [_in_pairs(lax.add, odds[at : at + 8]) for at in range(0, len(odds), 8)]
    return _in_eights(sums, lambda marks: [_last(marks, odds[j::8]) for j in range(8)], old)


def _in_eights(
    sums: Sequence[Length] | Array,
    eight_at: Callable[[Marks], list[Length]],
    old: Slot,
    arc_in: Callable[[Length], Length] | None = None,
) -> Circle:
    """A search for the right eight slots and then among them, which halves the comparisons.

    With `arc_in`, an arc fills only so much of its slot's stretch. A row that lands beyond stays.
    """
    bounds = lambda lengths: [*accumulate(lengths, initial=jnp.zeros_like(sums[0]))]  # noqa: E731

    def measure() -> tuple[Length, Length, Length]:
        *starts, total = bounds(sums)
        outer, inner = [old >= 8 * k for k in range(1, len(sums))], [old & 7 > k for k in range(7)]
        near = eight_at(outer)
        start, own = _last(outer, starts) + _last(inner, bounds(near[:-1])), _last(inner, near)
        return total, start, arc_in(own) if arc_in else own

    def slot_at(point: Length) -> Slot:
        starts = bounds(sums)[:-1]
        outer = [start < point for start in starts[1:]]
        *edges, end = bounds(near := eight_at(outer))
        rest = jnp.minimum(point - _last(outer, starts), end)  # lest it reach a weightless slot
        inner = [edge < rest for edge in edges[1:]]
        new = 8 * _count(outer, old) + _count(inner, old)
        if arc_in is None:
            return new
        return jnp.where(rest - _last(inner, edges) <= arc_in(_last(inner, near)), new, old)

    return Circle(measure, slot_at)


def _in_pairs(join: Callable[[Array, Array], Array], terms: Sequence[Array]) -> Array:
    """`reduce`, in an order whose steps a CPU can overlap."""
    if half := len(terms) // 2:
        return join(_in_pairs(join, terms[:half]), _in_pairs(join, terms[half:]))
    return terms[0]


_largest = partial(_in_pairs, lambda a, b: lax.select(a > b, a, b))  # `maximum` tests for NaN too


def _last(marks: Marks, entries: Sequence[Array]) -> Array:
    """The last entry that is reached."""
    found = entries[0]
    for mark, one in zip(marks, entries[1:], strict=True):
        found = lax.select(mark, one, found)
    return found


def _count(marks: Marks, like: Slot) -> Slot:
    return sum((mark.astype(like.dtype) for mark in marks), jnp.zeros_like(like))
