"""Loops that choose their own layout under `vmap`. They change the speed, never the result."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap

from pkjax._platforms import by_platform

# `lift(f, shared, *own)` calls a function of one chain, `f(shared, *own)`, for every chain.
Lift = Callable[..., Any]


def chains_last(compute: Callable[[Lift, Any, Any], Any], shared: Any, own: Any) -> Any:
    """`compute(lift, shared, own)`, with the chains on the last axis when it is vmapped.

    `vmap` alone would put the slots last, and a CPU's vector units would then cross lanes in
    every sum over slots. Every leaf of `own` gains the chains' axis, so `compute` must allow a
    trailing axis. Leaves of `shared` gain it only if they differ between chains, and are for
    lifted functions.
    """

    @custom_vmap
    def run(shared: Any, own: Any) -> Any:
        return compute(lambda f, *args: f(*args), shared, own)

    @run.def_vmap
    def run_all(size: int, batched: list, shared: Any, own: Any) -> Any:
        def to_last(flag: bool, a: jax.Array) -> jax.Array:
            return jnp.moveaxis(a, 0, -1) if flag else a

        def spread(flag: bool, a: jax.Array) -> jax.Array:
            if flag:
                return to_last(flag, a)
            return jnp.broadcast_to(jnp.expand_dims(a, -1), (*jnp.shape(a), size))

        def lift(f: Callable[..., Any], shared: Any, *own: Any) -> Any:
            return jax.vmap(f, (axes, *[-1] * len(own)), -1, axis_size=size)(shared, *own)

        axes = jax.tree.map(lambda flag: -1 if flag else None, batched[0])
        out = compute(
            lift, jax.tree.map(to_last, batched[0], shared), jax.tree.map(spread, batched[1], own)
        )
        out = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), out)
        return out, jax.tree.map(lambda _: True, out)

    return run(shared, own)


def chain_by_chain(compute: Callable[[], Any]) -> Any:
    """`compute()`, as a loop over the chains when it is vmapped on a CPU.

    Each chain's work then stays in the cache, and no chain waits for another's `while_loop`.
    """
    call, closed = open_closure(compute)
    return by_platform(closed, cpu=sequential_vmap(call), default=call)


def open_closure(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list]:
    """`function` with the arrays that it closes over as a first argument, and those arrays.

    A batching rule sees only arguments.
    """
    arrays, rest = eqx.partition(eqx.filter_closure_convert(function, *examples), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def call(closed: list, *args: Any) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, closed), rest)(*args)

    return call, leaves
