"""Loops that choose their own layout under `vmap`. They change the speed, never the result."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool

from pkjax._backend.platforms import by_platform


def chain_by_chain(compute: Callable[[], Any]) -> Any:
    """`compute()`, as a loop over the chains when it is vmapped on a CPU.

    Each chain's work then stays in the cache, and no chain waits for another's `while_loop`.
    """
    call, closed = open_closure(compute)
    return by_platform(closed, cpu=sequential_vmap(call), default=call)


def by_chain_count(least: int, many: Callable[[], Any], few: Callable[[], Any]) -> Any:
    """`many()` when it is vmapped over at least so many chains, and otherwise `few()`."""
    calls, closed = zip(*map(open_closure, (few, many)), strict=True)
    run = custom_vmap(lambda closed: calls[0](closed[0]))

    @run.def_vmap
    def run_all(size: int, batched: list, closed: tuple) -> tuple[Any, Any]:
        which = int(size >= least)
        axes = [0 if flag else None for flag in batched[0][which]]
        made = jax.vmap(calls[which], (axes,), axis_size=size)(closed[which])
        return made, jax.tree.map(lambda _: True, made)

    return run(closed)


@custom_vmap
def in_any_chain(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set, and under `vmap` in any chain.

    A loop tested so need not hold back the chains that are done, if a further turn is harmless.
    """
    return flags.any()


in_any_chain.def_vmap(lambda size, batched, flags: (in_any_chain(flags), False))


def open_closure(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list]:
    """`function` with the arrays that it closes over as a first argument, and those arrays.

    A batching rule sees only arguments.
    """
    arrays, rest = eqx.partition(eqx.filter_closure_convert(function, *examples), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def call(closed: list, *args: Any) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, closed), rest)(*args)

    return call, leaves
