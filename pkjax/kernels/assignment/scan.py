"""The sweep that assigns one row at a time, given a rule for weights and one for likelihoods."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pkjax._backend.arrays import entry, sum_in_line, unfused
from pkjax._backend.batching import open_closure
from pkjax._backend.chains_last import Lift, chains_last
from pkjax._backend.fused_loops import fused_loop
from pkjax._backend.platforms import by_platform
from pkjax.components.base import Component, Params, Rows
from pkjax.kernels.assignment.categorical import UNROLLED_SLOTS, choose, in_choosing_order
from pkjax.kernels.known import is_pinned, pin_known
from pkjax.kernels.state import State

Whole = Int[Array, ""]
Scalar = Float[Array, ""]
Hook = Callable[[Any, Whole, Scalar], tuple[Any, Scalar]]

_NOWHERE = -1  # the slot that the row before the first has chosen


class Rule(NamedTuple):
    """How a sampler weighs the slots. An occupied slot weighs its mass.

    Attributes:
        log_empty: `(carry, others)` to one empty slot's log weight beside `others` clusters.
        on_leave: `(carry, count, log_mass)` to `(carry, log_mass)`, after a row left a slot
            with `count` rows.
        on_join: the same, after a row made it `count` rows.
        pins: whether some rows are pinned to their slots.
        gaps: as in `choose`, which pays where the likelihoods cost less than their exponentials.
    """

    log_empty: Callable[[Any, Whole], Scalar]
    on_leave: Hook | None = None
    on_join: Hook | None = None
    pins: bool = False
    gaps: bool = False


class Likelihood(NamedTuple):
    """How a sampler finds a row's log likelihood in each slot, from a memory that it keeps.

    Attributes:
        weigh: `(memory, row, old, alone)` to `(memory, log_likelihoods)`. The row sat in the slot
            `old`, and by itself if `alone`.
        settle: `(memory, row, old, new, alone)` to the memory, once the row has chosen `new`.
        reweigh: `(memory, row, log_weights)` to the slots' log weights for this row alone.
    """

    weigh: Callable[..., tuple[Any, Array]]
    settle: Callable[..., Any] = lambda memory, *_: memory
    reweigh: Callable[..., Array] = lambda memory, row, log_weights: log_weights


LikelihoodAt = Callable[[State], tuple[Likelihood, Any]]  # with its first memory


class _Occupancy(NamedTuple):
    counts: Int[Array, "slots *chains"]
    log_masses: Float[Array, "slots *chains"]
    carry: Any


def scan_rows(
    rule: Rule,
    carry: Any,
    state: State,
    component: Component,
    x: Rows,
    uniforms: Float[Array, " rows"],
    likelihood: LikelihoodAt | None = None,
) -> tuple[State, Any, Bool[Array, ""]]:
    """Reassign each row in turn: the state, the carry, and whether a row found no empty slot.

    With no `likelihood`, it is the component's at the slots' parameters.
    """
    state, put_back = in_choosing_order(state, rule.log_empty(carry, state.num_clusters))
    occupancy = _Occupancy(state.counts, state.log_masses, carry)
    uniforms, pins = pin_known(state, uniforms)
    rule = rule._replace(pins=pins)
    if likelihood is None:
        labels, occupancy, full = _across_chains(rule, occupancy, state, component, x, uniforms)
    else:  # a memory that changes only now and then is best kept by one chain at a time
        sweep = partial(_sweep, rule, *likelihood(state), occupancy, state.labels, uniforms)
        labels, occupancy, full = fused_loop(sweep)
    state = state._replace(labels=labels, counts=occupancy.counts, log_masses=occupancy.log_masses)
    return put_back(state), occupancy.carry, full


def _across_chains(
    rule: Rule, occupancy: _Occupancy, state: State, component: Component, x: Rows, uniforms: Array
) -> tuple[Int[Array, " rows"], _Occupancy, Bool[Array, ""]]:
    """The sweep at fixed parameters, with a CPU's vector units across the chains."""
    carry = occupancy.carry

    def log_likelihood(row: Whole, params: Params) -> Scalar:
        one_slot = jax.tree.map(lambda a: a[None], params)
        return component.log_likelihood(one_slot, lax.dynamic_slice_in_dim(x, row, 1))[0, 0]

    whole, hook_examples = jnp.int32(0), (carry, jnp.int32(0), state.log_masses[0])
    opened = {
        "likelihood": open_closure(
            log_likelihood, whole, jax.tree.map(lambda a: a[0], state.params)
        ),
        "empty": open_closure(rule.log_empty, carry, whole),
        **({"leave": open_closure(rule.on_leave, *hook_examples)} if rule.on_leave else {}),
        **({"join": open_closure(rule.on_join, *hook_examples)} if rule.on_join else {}),
    }

    def sweep(lift: Lift, closed: dict, own: tuple) -> tuple:
        def lifted(name: str) -> Callable[..., Any]:
            call = opened[name][0]
            # The row's number is one for all chains, so it passes round the lift.
            return lambda *args, row=(): lift(
                lambda closed, *args: call(closed[name], *row, *args), closed, *args
            )

        def weigh(params: Params, row: Whole, *_: Array) -> tuple[Params, Array]:
            return params, jax.vmap(lambda one: lifted("likelihood")(one, row=(row,)))(params)

        leave, join = (lifted(name) if name in opened else None for name in ("leave", "join"))
        for_all = rule._replace(log_empty=lifted("empty"), on_leave=leave, on_join=join)
        return _sweep(for_all, Likelihood(weigh), *own)

    closed = {name: arrays for name, (_, arrays) in opened.items()}
    return chains_last(sweep, closed, (state.params, occupancy, state.labels, uniforms))


def _sweep(
    rule: Rule,
    likelihood: Likelihood,
    memory: Any,
    occupancy: _Occupancy,
    labels: Int[Array, "rows *chains"],
    uniforms: Float[Array, "rows *chains"],
) -> tuple[Int[Array, "rows *chains"], _Occupancy, Bool[Array, "*chains"]]:
    given, real = labels, labels < len(occupancy.counts)  # any padding comes last
    labels = jnp.where(real, labels, 0)

    def shift(occupancy: _Occupancy, slot: Array, change: int, hook: Hook | None) -> _Occupancy:
        here = lax.broadcasted_iota(jnp.int32, occupancy.counts.shape, 0) == slot
        occupancy = occupancy._replace(counts=occupancy.counts + change * here.astype(jnp.int32))
        if hook is None:
            return occupancy
        of_slot = partial(entry, slot=jnp.maximum(slot, 0))
        carry, log_mass = hook(
            occupancy.carry, of_slot(occupancy.counts), of_slot(occupancy.log_masses)
        )
        moved = _Occupancy(occupancy.counts, jnp.where(here, log_mass, occupancy.log_masses), carry)
        return jax.tree.map(
            lambda new, old: jnp.where(slot == _NOWHERE, old, new), moved, occupancy
        )

    # A row joins its slot at the start of the next step, so that its choice has one reader and
    # the compiler does not work it out again for each.
    def reassign(row: Whole, assignment: tuple) -> tuple:
        memory, occupancy, previous, most, earlier = assignment
        old, u = (
            lax.dynamic_index_in_dim(a, row.astype(jnp.uint32), 0, False)
            for a in (labels, uniforms)
        )
        occupancy = shift(occupancy, previous, +1, rule.on_join)
        occupancy = shift(occupancy, old, -1, rule.on_leave)
        others = _count_occupied(occupancy.counts)
        log_empty = rule.log_empty(occupancy.carry, others)
        alone = entry(occupancy.counts, old) == 0
        memory, log_like = likelihood.weigh(memory, row, old, alone)
        log_weights = jnp.where(occupancy.counts > 0, occupancy.log_masses, log_empty)
        log_p = likelihood.reweigh(memory, row, log_weights) + log_like
        new = choose(log_p, old, u, len(labels), gaps=rule.gaps)
        new = jnp.where(is_pinned(u), old, new) if rule.pins else new
        memory = likelihood.settle(memory, row, old, new, alone)
        earlier = lax.dynamic_update_index_in_dim(earlier, previous, row.astype(jnp.uint32), 0)
        return memory, occupancy, new, jnp.maximum(most, others), earlier

    rows = sum_in_line(real.astype(jnp.int32)).max()
    start = (
        memory,
        occupancy,
        jnp.full_like(labels[0], _NOWHERE),
        jnp.zeros_like(labels[0]),
        labels,
    )
    _, occupancy, last, most, earlier = lax.fori_loop(jnp.int32(0), rows, reassign, start)
    occupancy = shift(occupancy, last, +1, rule.on_join)
    is_last = lax.broadcasted_iota(jnp.int32, labels.shape, 0) == rows - 1
    labels = jnp.where(real, jnp.where(is_last, last, jnp.roll(earlier, -1, 0)), given)
    return labels, occupancy, most == len(occupancy.counts)


def _count_occupied(counts: Int[Array, "slots *chains"]) -> Int[Array, "*chains"]:
    def summed() -> Array:
        return jnp.minimum(counts, 1).sum(0, dtype=jnp.int32)

    def written_out() -> Array:
        return unfused(lambda: reduce(lax.add, (jnp.minimum(count, 1) for count in counts)))

    # A CPU takes one chain at a time in a reduction, and in a sum that is fused with its reader.
    is_worth_it = counts.ndim > 1 and len(counts) <= UNROLLED_SLOTS
    return by_platform(cpu=written_out, default=summed) if is_worth_it else summed()
