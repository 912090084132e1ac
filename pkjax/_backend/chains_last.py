"""A loop with a CPU's vector units across the chains. It changes the speed, never the result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from pkjax._backend.arrays import with_chains
from pkjax._backend.fused_loops import can_be_fused, fused_loop
from pkjax._backend.platforms import by_platform

# `lift(f, shared, *own)` calls a function of one chain, `f(shared, *own)`, for every chain.
Lift = Callable[..., Any]
Compute = Callable[[Lift, Any, Any], Any]

_PACK = 32  # chains. LLVM unrolls a short loop over fewer, and then does not vectorise it


def chains_last(compute: Compute, shared: Any, own: Any) -> Any:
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
        varying, common = eqx.partition(shared, batched[0])
        axes = jax.tree.map(lambda flag: -1 if flag else None, batched[0])
        some = jax.jit(partial(_for_some, compute, axes, common))
        chains = varying, with_chains(size, batched[1], own)

        def together() -> Any:
            return _moved(some(_moved(chains, 0, -1)), -1, 0)

        out = by_platform(cpu=partial(_in_packs, some, chains, size, together), default=together)
        return out, jax.tree.map(lambda _: True, out)

    return run(shared, own)


def _for_some(compute: Compute, axes: Any, common: Any, chains: tuple) -> Any:
    varying, own = chains
    size = jax.tree.leaves(own)[0].shape[-1]

    def lift(f: Callable[..., Any], shared: Any, *own: Any) -> Any:
        return jax.vmap(f, (axes, *[-1] * len(own)), -1, axis_size=size)(shared, *own)

    return compute(lift, eqx.combine(varying, common), own)


def _in_packs(some: Callable, chains: Any, size: int, otherwise: Callable[[], Any]) -> Any:
    """Packs of chains in turn, if each can be one function. The last chain fills any gap."""
    width = min(size, _PACK if -size % _PACK < _PACK // 2 else _PACK // 2)

    def packed(a: jax.Array) -> jax.Array:
        filled = jnp.concatenate([a, *[a[-1:]] * (-size % width)])
        return filled.reshape(-1, width, *a.shape[1:])

    packs = _moved(jax.tree.map(packed, chains), 1, -1)
    in_turn = jax.jit(lambda: lax.map(some, packs))  # traced once
    if not can_be_fused(in_turn):
        return otherwise()
    out = _moved(fused_loop(in_turn), -1, 1)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:size], out)


def _moved(tree: Any, source: int, destination: int) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, source, destination), tree)
