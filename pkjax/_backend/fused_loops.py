"""Loops of small steps, compiled for a CPU as one function. It changes the speed, never the result.

XLA runs each operation of a loop's body as a kernel of its own, and a row's step is too small for
that to pay. It compiles tiny loops whole, and marks them with the attributes below. Given the same
mark, a sweep runs about ten times faster, and compiles in a third of the time. The mark is not
documented, so it is given only to the releases on which it has been tested.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool

from pkjax._backend.arrays import LONG_REDUCTION, Tree, select
from pkjax._backend.batching import open_closure
from pkjax._backend.compiler_options import loops_may_be_marked
from pkjax._backend.platforms import by_platform

_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}

# Such a function cannot scatter, sort or call a library, so only what is known to work goes in.
_PLAIN = frozenset(
    """abs add and argmax argmin atan atan2 bitcast_convert_type broadcast_in_dim clamp concatenate
    cond convert_element_type copy copy_p custom_jvp_call div dynamic_slice dynamic_update_slice eq
    erf erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma log log1p
    logistic lt max min mul ne neg not optimization_barrier or pad platform_index pow reduce_and
    reduce_max reduce_min reduce_or reduce_sum rem reshape round rsqrt scan select_n shift_left
    shift_right_arithmetic sign slice split sqrt square squeeze stack stop_gradient sub tile
    transpose unstack while""".split()  # noqa: SIM905
)


def fused_loop(compute: Callable[[], Tree]) -> Tree:
    """`compute()`. On a CPU it is one function if it can be, and the chains take turns at it."""
    compute = jax.jit(compute)  # traced once
    if not can_be_fused(compute):
        return compute()
    call, closed = open_closure(compute)

    # XLA aborts if the function has an argument that it does not read. So each is hidden from the
    # folding of constants, and goes into a result. The mark goes to whatever made a result, so none
    # may be an argument passed through.
    @jax.jit
    def reading_all(closed: list) -> Any:
        read = sum((a.reshape(-1)[0].astype(np.float32) for a in closed), np.float32(0))
        return lax.optimization_barrier((call(closed), read))

    def marked(closed: list) -> Any:
        if not loops_may_be_marked():
            return call(closed)
        results = set_xla_metadata(reading_all(lax.optimization_barrier(closed)), **_MARK)
        return lax.optimization_barrier(results)[0]

    return by_platform(closed, cpu=sequential_vmap(marked), default=call)


def can_be_fused(compute: Callable[[], Any]) -> bool:
    return _is_plain(jax.make_jaxpr(compute)())


def when(
    needed: Bool[Array, ""] | Literal[True], change: Callable[[Tree], Tree], value: Tree
) -> Tree:
    """`change(value)` if `needed`. A CPU skips the work, and unlike `cond` copies nothing."""
    if needed is True:
        return change(value)
    change = jax.jit(change)  # traced once

    def if_needed() -> Tree:
        once: Any = lambda carry: (False, change(carry[1]))  # noqa: E731
        return lax.while_loop(lambda carry: carry[0], once, (needed, value))[1]

    return by_platform(cpu=if_needed, default=lambda: select(needed, change(value), value))


def _is_plain(program: Any) -> bool:
    for equation in getattr(program, "jaxpr", program).eqns:
        name, sizes = equation.primitive.name, [v.aval.size for v in equation.invars]
        too_long = name.startswith(("reduce", "argm")) and sizes[0] >= LONG_REDUCTION
        inner = [p for p in jax.tree.leaves(list(equation.params.values())) if hasattr(p, "eqns")]
        if platforms := equation.params.get("branches_platforms"):
            inner = [next(p for p, on in zip(inner, platforms) if not on or "cpu" in on)]  # noqa: B905
        if name not in _PLAIN or too_long or 0 in sizes or not all(map(_is_plain, inner)):
            return False
    return True
