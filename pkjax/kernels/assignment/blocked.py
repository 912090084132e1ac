"""The hybrid sampler's sweep, a block of rows at a time.

Its weights depend on the other rows only through which slots are empty. In one block, a slot
is empty over one gap: from the last row that began the sweep in it to the first that joins it.
So guess the gaps, assign every row at once, read the gaps off the result, and repeat until they
agree. Each pass gets at least the first wrong row right, and the fixed point is the labels of
the one-at-a-time scan. A block with no birth or death takes one pass.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pkjax._backend.arrays import in_blocks
from pkjax._backend.batching import in_any_chain
from pkjax._backend.platforms import by_platform
from pkjax.components.base import Component, Rows, slots_first
from pkjax.components.groups import by_label, count_labels
from pkjax.kernels.assignment.bitwise import as_words, count_bits, has_bit
from pkjax.kernels.assignment.categorical import UNROLLED_SLOTS, choose, in_choosing_order
from pkjax.kernels.assignment.scan import Rule
from pkjax.kernels.known import is_pinned, pin_known
from pkjax.kernels.state import State

Flags = Bool[Array, "slots rows"]
Table = Float[Array, "slots rows"]
Counts = Int[Array, " rows"]

_NO_END = -2  # unlike that of any gap, so that a first pass is made


def sweep_in_blocks(
    rule: Rule,
    state: State,
    component: Component,
    x: Rows,
    uniforms: Float[Array, " n"],
    block: int,
) -> tuple[State, Bool[Array, ""], Int[Array, ""]]:
    """The state, whether a row found no empty slot, and the passes made. `rule` has no hooks."""
    state, put_back = in_choosing_order(state, rule.log_empty((), state.num_clusters))
    labels, log_masses = state.labels, state.log_masses
    n, capacity = len(labels), len(log_masses)
    uniforms, pins = pin_known(state, uniforms)
    blocks = [in_blocks(rows, block) for rows in (x, labels, uniforms)]
    num_blocks, block = blocks[0].shape[:2]

    def assign_block(carry: tuple, some: tuple) -> tuple[tuple, Array]:
        last, full, passes = carry
        start, rows, old, u = some
        log_like = slots_first(component, state.params, rows)

        def places() -> tuple[Array, Array]:
            """Each row's number, and whether it is real."""
            at = start + jnp.arange(block, dtype=jnp.int32)
            return at, (at < n) & (old < capacity)

        def gap_ends(first_join: Array) -> Array:
            return jnp.where((first_join < last) | (last >= start + block), -1, first_join)

        def one_pass(guess: tuple) -> tuple:
            ends, passes, (at, real) = gap_ends(guess[0]), guess[-1], places()
            empty = (last[:, None] <= at) & (at <= ends[:, None])
            log_p, num_empty = by_platform(
                cpu=partial(_weighed, rule, empty, log_masses, log_like),
                default=partial(_weighed_by_bits, rule, empty, log_masses, log_like),
            )
            new = choose(log_p, jnp.where(real, old, 0), u, n)
            new = jnp.where(real & ~is_pinned(u) if pins else real, new, old)
            first_join = by_label("min", jnp.minimum(at, n), new, capacity, n)
            # A row that found no empty slot has its bits flipped, which spares an array.
            return first_join, ends, jnp.where(real & (num_empty == 0), ~new, new), passes + 1

        def has_changed(guess: tuple) -> Array:
            # A pass from the fixed point changes nothing, so all the chains may make it.
            return in_any_chain(gap_ends(guess[0]) != guess[1])

        no_change = jnp.where(last >= start, -1, n).astype(jnp.int32)
        guess = (no_change, jnp.full_like(last, _NO_END), jnp.zeros_like(old), passes)
        first_join, _, new, passes = lax.while_loop(has_changed, one_pass, guess)
        last, full = jnp.where(first_join < n, n, last), full | (new < 0).any()
        return (last, full, passes), jnp.maximum(new, ~new)

    last = by_label("max", jnp.arange(n, dtype=jnp.int32), labels, capacity, -1)
    starts = block * jnp.arange(num_blocks, dtype=jnp.int32)
    (_, full, passes), new = lax.scan(
        assign_block,
        (last, jnp.array(False), jnp.int32(0)),
        (starts, *blocks),
    )
    labels = new.reshape(-1)[:n]
    state = state._replace(labels=labels, counts=count_labels(labels, capacity))
    return put_back(state), full, passes


def _weighed(rule: Rule, empty: Flags, log_masses: Array, log_like: Table) -> tuple[Table, Counts]:
    """Each row's log weight for each slot, and the number of slots that it finds empty."""
    count = empty.sum(0, dtype=jnp.int32)
    log_empty = rule.log_empty((), len(empty) - count)
    return jnp.where(empty, log_empty, log_masses[:, None]) + log_like, count


def _weighed_by_bits(
    rule: Rule, empty: Flags, log_masses: Array, log_like: Table
) -> tuple[Table, Counts]:
    """The same, slot by slot. An accelerator would store the flags, so it gets 32 to a word."""
    if (slots := len(empty)) > UNROLLED_SLOTS:
        return _weighed(rule, empty, log_masses, log_like)
    words = as_words(empty)
    count = count_bits(words)
    log_empty, log_p = rule.log_empty((), slots - count), []
    for slot, occupied in enumerate(log_masses[:, None] + log_like):
        log_p.append(jnp.where(has_bit(words, slot), log_empty + log_like[slot], occupied))
    return jnp.stack(log_p), count
