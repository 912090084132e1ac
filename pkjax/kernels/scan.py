"""The sweep that seats one row at a time, under any sampler's rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pkjax._arrays import narrowest_int
from pkjax.components.base import Component, Params, Rows
from pkjax.kernels.batching import Lift, chains_last, open_closure
from pkjax.kernels.choice import choose, entry, in_choosing_order
from pkjax.kernels.state import State

Whole = Int[Array, ""]
Scalar = Float[Array, ""]
Hook = Callable[[Any, Whole, Scalar], tuple[Any, Scalar]]

_VECTOR_BYTES = 32


class Rule(NamedTuple):
    """How a sampler weighs the slots. An occupied slot weighs its mass.

    Attributes:
        log_empty: `(carry, others)` to one empty slot's log weight beside `others` clusters.
        on_leave: `(carry, count, log_mass)` to `(carry, log_mass)`, after a row left a slot
            with `count` rows.
        on_join: the same, after a row made it `count` rows.
    """

    log_empty: Callable[[Any, Whole], Scalar]
    on_leave: Hook | None = None
    on_join: Hook | None = None


class _Room(NamedTuple):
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
) -> tuple[State, Any, Bool[Array, ""]]:
    """Reseat each row in turn: the state, the carry, and whether a row found no empty slot."""
    state, put_back = in_choosing_order(state, rule.log_empty(carry, state.num_clusters))
    room = _Room(state.counts, state.log_masses, carry)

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

        return _sweep({name: lifted(name) for name in opened}, *own)

    labels, room, full = chains_last(
        sweep,
        {name: arrays for name, (_, arrays) in opened.items()},
        (room, state.params, state.labels, uniforms),
    )
    state = state._replace(labels=labels, counts=room.counts, log_masses=room.log_masses)
    return put_back(state), room.carry, full


def _sweep(
    calls: dict[str, Callable[..., Any]],
    room: _Room,
    params: Params,
    labels: Int[Array, "rows *chains"],
    uniforms: Float[Array, "rows *chains"],
) -> tuple[Int[Array, "rows *chains"], _Room, Bool[Array, "*chains"]]:
    # A vector holds more of a narrow type, but chains too few to fill one go singly.
    fills_vectors = labels[0].size >= _VECTOR_BYTES
    narrow = narrowest_int(max(len(labels), len(room.counts))) if fills_vectors else labels.dtype
    labels, room = labels.astype(narrow), room._replace(counts=room.counts.astype(narrow))

    def shift(room: _Room, slot: Array, change: Array | int, hook: Callable | None) -> _Room:
        here = lax.broadcasted_iota(narrow, room.counts.shape, 0) == slot
        room = room._replace(counts=room.counts + jnp.where(here, jnp.asarray(change, narrow), 0))
        if hook is None:
            return room
        count = entry(room.counts, slot).astype(jnp.int32)
        carry, log_mass = hook(room.carry, count, entry(room.log_masses, slot))
        moved = _Room(room.counts, jnp.where(here, log_mass, room.log_masses), carry)
        return jax.tree.map(lambda new, old: jnp.where(change != 0, new, old), moved, room)

    # A row joins its slot at the start of the next step, so that its choice has one reader and
    # the compiler does not work it out again for each.
    def reseat(seating: tuple, inputs: tuple) -> tuple[tuple, Array]:
        room, previous, most = seating
        row, old, u = inputs
        room = shift(room, previous, jnp.minimum(row, 1), calls.get("join"))  # none precedes row 0
        room = shift(room, old, -1, calls.get("leave"))
        others = jnp.minimum(room.counts, 1).sum(0, dtype=narrow)
        log_empty = calls["empty"](room.carry, others.astype(jnp.int32))
        log_like = jax.vmap(lambda one: calls["likelihood"](one, row=(row,)))(params)
        log_p = jnp.where(room.counts > 0, room.log_masses, log_empty) + log_like
        new = choose(log_p, old.astype(jnp.int32), u, len(labels)).astype(narrow)
        return (room, new, jnp.maximum(most, others)), previous

    start = (room, labels[0], jnp.zeros_like(labels[0]))
    rows = jnp.arange(len(labels), dtype=jnp.int32)
    (room, last, most), earlier = lax.scan(reseat, start, (rows, labels, uniforms))
    room = shift(room, last, +1, calls.get("join"))
    labels = jnp.concatenate([earlier[1:], last[None]]).astype(jnp.int32)
    return labels, room._replace(counts=room.counts.astype(jnp.int32)), most == len(room.counts)
