"""Work that only a few chains need at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from pkjax._backend.arrays import Tree
from pkjax._backend.batching import open_closure
from pkjax._backend.platforms import by_platform

Flag = Bool[Array, ""]


def on_demand(needed: Flag, compute: Callable[[Flag | bool], Tree], otherwise: Tree) -> Tree:
    """`compute(needed)` if `needed`, else `otherwise`. Unlike `cond`, it saves work under `vmap`.

    A CPU visits only the chains in need. An accelerator serves all at once, if any is in need.
    """

    def all_at_once() -> Tree:
        def serve(carry: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
            return jnp.array(False), compute(carry[0])

        return lax.while_loop(lambda carry: carry[0], serve, (needed, otherwise))[1]

    def one_by_one() -> Tree:
        call, closed = open_closure(lambda: compute(True))
        return _visit_in_turn(call)(needed, closed, otherwise)

    return by_platform(cpu=one_by_one, default=all_at_once)


def _visit_in_turn(call: Callable[[list], Any]) -> Callable[[Flag, list, Any], Any]:
    @custom_vmap
    def run(needed: Flag, closed: list, otherwise: Any) -> Any:
        return lax.cond(needed, lambda: call(closed), lambda: otherwise)

    @run.def_vmap
    def run_all(size: int, batched: list, needed: Array, closed: list, otherwise: Any) -> Any:
        def spread(flag: bool, a: Array) -> Array:
            return a if flag else jnp.broadcast_to(a, (size, *jnp.shape(a)))

        chains = jnp.arange(size, dtype=jnp.int32)
        waiting = jnp.where(needed, chains, size)

        def visit(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            chain, results = carry
            own = jax.tree.map(lambda flag, a: a[chain] if flag else a, batched[1], closed)
            put = lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, chain, 0)  # noqa: E731
            return jnp.where(chains > chain, waiting, size).min(), jax.tree.map(
                put, results, call(own)
            )

        start = (waiting.min(), jax.tree.map(spread, batched[2], otherwise))
        results = lax.while_loop(lambda carry: carry[0] < size, visit, start)[1]
        return results, jax.tree.map(lambda _: True, results)

    return run
