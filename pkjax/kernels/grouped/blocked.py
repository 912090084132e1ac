"""The grouped sweep, a block of rows at a time.

Given each group's own weights, the rows are independent from one birth or death to the next. So
assign a whole block, keep the choices up to the first such event, apply it, and go on from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._backend.fused_loops import when
from pkjax.components.base import Rows, slots_first
from pkjax.components.groups import by_label, count_labels
from pkjax.kernels.assignment.categorical import choose, in_choosing_order
from pkjax.kernels.assignment.scan import Rule, Whole
from pkjax.kernels.grouped.pool import Pool
from pkjax.kernels.grouped.sizes import (
    concentration_of,
    draw_group_masses,
    draw_log_masses,
    groups_of,
)
from pkjax.kernels.known import is_pinned, pin_known
from pkjax.kernels.state import State, design_of
from pkjax.model import Mixture
from pkjax.random.basic import fold_in

_EMPTY = -1


class _Slots(NamedTuple):
    """What a birth or a death changes.

    Attributes:
        last: the last row that began the sweep in each slot, or the number of rows once the slot
            is sure to outlive the sweep, or `_EMPTY`.
    """

    last: Int[Array, " slots"]
    log_shared: Float[Array, " slots"]
    log_own: Float[Array, "slots groups"]
    pool: Pool


def sweep_groups_in_blocks(
    key: PRNGKeyArray,
    rule: Rule,
    pool: Pool,
    state: State,
    model: Mixture,
    x: Rows,
    uniforms: Float[Array, " rows"],
    block: int,
) -> tuple[State, Pool, Bool[Array, ""]]:
    """The state, the pool, and whether a row found no empty slot. `rule` is the pool's."""
    state, put_back = in_choosing_order(state, rule.log_empty(pool, state.num_clusters))
    n, capacity, block = len(x), len(state.counts), min(block, len(x))
    groups, concentration = groups_of(state), concentration_of(model)
    uniforms, _ = pin_known(state, uniforms)
    on_leave, on_join = rule.on_leave, rule.on_join
    assert on_leave
    assert on_join

    def die(slots: _Slots, slot: Whole) -> _Slots:
        pool, _ = on_leave(slots.pool, jnp.int32(0), slots.log_shared[slot])
        return slots._replace(last=slots.last.at[slot].set(_EMPTY), pool=pool)

    def be_born(slots: _Slots, slot: Whole, row: Whole) -> _Slots:
        pool, log_weight = on_join(slots.pool, jnp.int32(1), slots.log_shared[slot])
        sizes = jnp.arange(design_of(state).num_groups)[None] == groups[row]
        pull = concentration * jnp.exp(log_weight)[None]
        own = draw_log_masses(fold_in(key, row + 1), pull, sizes)[0]
        last, log_shared = slots.last.at[slot].set(n), slots.log_shared.at[slot].set(log_weight)
        return _Slots(last, log_shared, slots.log_own.at[slot].set(own), pool)

    def assign_block(carry: tuple) -> tuple:
        done, labels, slots, full = carry
        start = jnp.minimum(done, n - block)
        rows, old, u, group = (
            lax.dynamic_slice_in_dim(a, start, block) for a in (x, labels, uniforms, groups)
        )
        at, empty = start + jnp.arange(block, dtype=jnp.int32), slots.last == _EMPTY
        log_empty = rule.log_empty(slots.pool, capacity - empty.sum(dtype=jnp.int32))
        table = jnp.where(empty[:, None], jnp.log(concentration) + log_empty, slots.log_own)
        log_p = table.at[:, group.astype(jnp.uint32)].get(mode="promise_in_bounds")
        new = choose(log_p + slots_first(model.component, state.params, rows), old, u, n)
        new = jnp.where(is_pinned(u), old, new)

        first_join = by_label("min", jnp.where(at < done, n, at), new, capacity, n)
        births = jnp.where(empty, first_join, n)
        # A row left alone ends its cluster before it chooses, so it chooses again.
        is_lone = (done <= slots.last) & (slots.last < start + block) & (slots.last <= first_join)
        deaths = jnp.where(is_lone, slots.last, n)
        birth, death = births.min(), deaths.min()
        dies, is_born = (death < n) & (death <= birth), birth < death
        end = jnp.where(dies, death, jnp.where(is_born, birth + 1, start + block))
        kept = jnp.where((done <= at) & (at < end), new, old)
        slots = slots._replace(last=jnp.where(first_join < end, n, slots.last))
        slots = when(dies, lambda slots: die(slots, deaths.argmin()), slots)
        slots = when(is_born, lambda slots: be_born(slots, births.argmin(), birth), slots)
        labels = lax.dynamic_update_slice_in_dim(labels, kept, start, 0)
        return end, labels, slots, full | (~empty.any() & (end > done))

    places = jnp.where(is_pinned(uniforms), n, jnp.arange(n, dtype=jnp.int32))
    last = by_label("max", places, state.labels, capacity, _EMPTY)
    slots = _Slots(last, state.log_masses, draw_group_masses(fold_in(key, 0), state, model), pool)
    start = (jnp.int32(0), state.labels, slots, jnp.array(False))
    _, labels, slots, full = lax.while_loop(lambda carry: carry[0] < n, assign_block, start)
    counts = count_labels(labels, capacity)
    state = state._replace(labels=labels, counts=counts, log_masses=slots.log_shared)
    return put_back(state), slots.pool, full
