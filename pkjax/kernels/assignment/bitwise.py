"""The hybrid sweep for many chains on an accelerator, which takes the rows in turn.

The blocked sweep passes over its rows until the slowest chain is done, about 14 times among
thousands. This passes once. A slot is occupied if a later row began the sweep in it, which is known
beforehand, or an earlier row has joined it. So a chain carries only a word or two of bits.
"""

import operator
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from pkjax._backend.arrays import entry, in_blocks
from pkjax._backend.chains_last import Lift, chains_last
from pkjax.components.base import Component, Rows
from pkjax.components.groups import by_label, count_labels
from pkjax.kernels.assignment.categorical import choose
from pkjax.kernels.assignment.scan import Rule
from pkjax.kernels.known import is_pinned, pin_known
from pkjax.kernels.state import State

Words = list[UInt32[Array, "*rest"]]  # a flag for each slot, 32 to a word

ROWS_A_TURN = 4  # a turn costs launches of its own, and each row of it a second of compiling


def as_words(flags: Bool[Array, "slots *rest"]) -> Words:
    bits = flags.astype(jnp.uint32) << (lax.broadcasted_iota(jnp.uint32, flags.shape, 0) & 31)
    return [bits[at : at + 32].sum(0, dtype=jnp.uint32) for at in range(0, len(flags), 32)]


def has_bit(words: Words, slot: int) -> Bool[Array, "*rest"]:
    return words[slot // 32] & np.uint32(1 << slot % 32) != 0


def count_bits(words: Words) -> Int[Array, "*rest"]:
    return reduce(lax.add, map(lax.population_count, words)).astype(jnp.int32)


def sweep_by_bits(
    rule: Rule, state: State, component: Component, x: Rows, uniforms: Float[Array, " n"]
) -> tuple[State, Bool[Array, ""]]:
    """The state, and whether a row found no empty slot. `rule` has no hooks."""
    n, capacity = len(state.labels), len(state.counts)
    uniforms, pins = pin_known(state, uniforms)
    rows = jnp.arange(n, dtype=jnp.int32)
    later = as_words(by_label("max", rows, state.labels, capacity, -1)[:, None] > rows)
    each_row = (component.log_likelihood(state.params, x), uniforms, *later)
    old = in_blocks(state.labels - capacity, ROWS_A_TURN, "constant") + capacity  # filled with none
    turns = old, *(in_blocks(a, ROWS_A_TURN) for a in each_row)

    def sweep(lift: Lift, shared: None, own: tuple) -> Array:
        log_masses, log_empties, turns = own

        def reassign(joined: Words, old: Array, log_like: Array, u: Array, *later: Array) -> Array:
            occupied = [*map(operator.or_, joined, later)]
            others, real = count_bits(occupied), old < capacity
            log_empty = entry(log_empties, others)
            log_p = [
                jnp.where(has_bit(occupied, slot), log_masses[slot], log_empty) + log_like[slot]
                for slot in range(capacity)
            ]
            new = choose(jnp.stack(log_p), jnp.where(real, old, 0), u, n)
            new = jnp.where(real & ~is_pinned(u) if pins else real, new, old)
            # A row that found no empty slot has its bits flipped, which spares an array.
            return lax.optimization_barrier(jnp.where(real & (others == capacity), ~new, new))

        def turn(joined: Words, some: tuple) -> tuple[Words, Array]:
            made = []
            for row in zip(*some, strict=True):
                made.append(reassign(joined, *row))
                joined = _with_slot(joined, jnp.maximum(made[-1], ~made[-1]))
            return joined, jnp.stack(made)

        nobody = [jnp.zeros(log_masses.shape[1:], jnp.uint32)] * len(later)
        return lax.scan(turn, nobody, turns)[1]

    log_empties = rule.log_empty((), jnp.arange(capacity + 1, dtype=jnp.int32))
    new = chains_last(sweep, None, (state.log_masses, log_empties, turns)).reshape(-1)[:n]
    labels = jnp.maximum(new, ~new)
    return state._replace(labels=labels, counts=count_labels(labels, capacity)), (new < 0).any()


def _with_slot(words: Words, slot: Int[Array, "*rest"]) -> Words:
    bit = np.uint32(1) << (slot & 31).astype(jnp.uint32)
    return [jnp.where(slot >> 5 == place, word | bit, word) for place, word in enumerate(words)]
