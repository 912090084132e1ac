"""A jaxpr rewritten in few kinds of equation: with no calls, platform branches or typed keys."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from pkjax._fusing import jaxprs
from pkjax._fusing.kernel import fits
from pkjax._fusing.tiles import LARGEST_TILE
from pkjax._platforms import IN_A_KERNEL

_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
}


def is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def as_words(array: Any) -> Any:
    """A key as its words, along a last axis, and any other array as it is."""
    return jax.random.key_data(array) if is_key(array) else array


def as_typed(words: Any, aval: Any) -> Any:
    return jax.random.wrap_key_data(words, dtype=aval.dtype) if is_key(aval) else words


def inlined(closed: Any, arguments: Sequence) -> ClosedJaxpr:
    """It takes and gives keys as their words. All its constants are at the top."""
    traced = jax.make_jaxpr(lambda *own: _run(closed, own))(*arguments)
    jaxpr = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)[0]
    return ClosedJaxpr(jaxpr, traced.consts)


def _run(closed: Any, arguments: Sequence) -> list:
    known = jaxprs.inputs_of(closed, arguments)
    known = {name: as_words(value) if is_key(name.aval) else value for name, value in known.items()}
    jaxprs.apply_all(_apply, closed.eqns, known)
    return jaxprs.outputs_of(closed, known)


def _apply(equation: Any, operands: list) -> Sequence:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(params[_CALLS[name]], operands)
    if name == jaxprs.FUSED:
        return jaxprs.mapped(lambda *own: _run(params["chain"], own), params["maps"])(*operands)
    if params.get("branches_platforms"):
        return _for_a_gpu(params["branches"], params["branches_platforms"], operands[1:])
    if name == "platform_index":
        return [np.int32(0)]  # which no branch now reads
    if name == "iota" and params["dtype"] == np.uint32 and len(params["shape"]) == 1:  # noqa: SIM102
        if params["shape"][0] <= LARGEST_TILE:  # the counters of random words, yet to be reshaped
            return [np.arange(*params["shape"], dtype=np.uint32)]
    if name == "scan" and params["length"] == 1:
        constants, carry, rows = jaxprs.parts(equation, operands)
        results = _run(params["jaxpr"], constants + carry + [jnp.squeeze(a, 0) for a in rows])
        return results[: len(carry)] + [jnp.expand_dims(a, 0) for a in results[len(carry) :]]
    if name == "while" and params["cond_jaxpr"].out_avals[0].shape:
        return _until_all_end(equation, operands)
    if name in jaxprs.CONTROL:
        return jaxprs.rebuild(_run, equation, operands)
    if name in ("random_wrap", "random_unwrap"):
        return operands
    if name == "optimization_barrier":  # one for each, so that none waits for another
        return [*map(lax.optimization_barrier, operands)]
    plain = partial(_REWRITES.get(name, jaxprs.bind), equation)
    keys = [is_key(atom.aval) for atom in equation.invars]
    if any(keys) and name in _ARRANGING:
        return jax.vmap(plain, ([-1 if key else None for key in keys],), -1)(operands)
    typed = map(as_typed, operands, (atom.aval for atom in equation.invars))
    return [*map(as_words, plain([*typed]))]


def _until_all_end(equation: Any, operands: list) -> list:
    """A loop under `vmap`, in which each lane has its own test and keeps what it ended with."""
    test, body = jaxprs.bodies(equation)
    for_test, for_body, start = jaxprs.parts(equation, operands)

    def tested(carry: list) -> tuple:
        return _run(test, for_test + carry)[0], carry

    def turn(held: tuple) -> tuple:
        going, carry = held

        def kept(new: Any, old: Any) -> Any:
            return lax.select(lax.broadcast_in_dim(going, old.shape, range(going.ndim)), new, old)

        return tested([*map(kept, _run(body, for_body + carry), carry)])

    return lax.while_loop(lambda held: held[0].any(), turn, tested(start))[1]


def _for_a_gpu(branches: Sequence, platforms: Sequence, operands: list) -> list:
    def named(platform: str) -> Any:
        found = (
            b for b, names in zip(branches, platforms, strict=True) if platform in (names or ())
        )
        return next(found, None)

    if (own := named(IN_A_KERNEL)) is not None:
        own = inlined(own, operands)
        loops = [equation for equation in own.eqns if equation.primitive.name in jaxprs.CONTROL]
        if all(map(fits, loops or own.eqns)):
            return jaxprs.evaluate(jaxprs.bind, own, operands)
    return _run(named("cuda") or branches[-1], operands)


def _concatenate(equation: Any, operands: list) -> list:
    some = [operand for operand in operands if operand.size] or operands
    return [lax.concatenate(some, equation.params["dimension"])]


def _split(equation: Any, operands: list) -> list:
    ends = [0, *accumulate(map(int, equation.params["sizes"]))]
    cut = partial(lax.slice_in_dim, operands[0], axis=equation.params["axis"])
    return [*map(cut, ends, ends[1:])]


def _stack(equation: Any, operands: list) -> list:
    axis = equation.params["axis"]
    return [lax.concatenate([jnp.expand_dims(operand, axis) for operand in operands], axis)]


def _unstack(equation: Any, operands: list) -> list:
    axis, count = equation.params["axis"], len(equation.outvars)
    return [lax.index_in_dim(operands[0], place, axis, False) for place in range(count)]


def _tile(equation: Any, operands: list) -> list:
    (x,) = operands
    for axis, times in enumerate(equation.params["reps"]):
        x = lax.concatenate([x] * times, axis)
    return [x]


def _reshape(equation: Any, operands: list) -> list:
    (x,), order = operands, equation.params["dimensions"]
    return [(x if order is None else x.transpose(order)).reshape(equation.params["new_sizes"])]


_REWRITES: dict[str, Callable[[Any, list], list]] = {
    "concatenate": _concatenate,
    "reshape": _reshape,
    "split": _split,
    "stack": _stack,
    "tile": _tile,
    "unstack": _unstack,
}
_ARRANGING = {*_REWRITES, "broadcast_in_dim", "select_n", "slice", "squeeze"}
