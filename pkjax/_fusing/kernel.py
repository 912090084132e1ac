"""Some equations of one chain as a Pallas kernel. Under `vmap`, a chain is a block of its grid."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas
from jax.experimental.pallas import triton

from pkjax._fusing import jaxprs
from pkjax._fusing.arithmetic import COMBINING, ENTRYWISE
from pkjax._fusing.movement import MOVEMENTS, is_reshaped_in_place, shape_of
from pkjax._fusing.tiles import (
    LARGEST_TILE,
    Unfit,
    Value,
    View,
    as_tile,
    axes_of,
    choose,
    computed,
    fenced,
    in_memory,
    is_real,
    padded,
    positions,
    read,
    spread,
)

_UNCHANGED = ("copy", "optimization_barrier", "stop_gradient")
_TYPES = "bool int8 int16 int32 int64 uint8 uint32 uint64 float32 float64".split()  # noqa: SIM905
_WARP = 32  # threads
_MOST_WARPS = 16
_ENTRIES_A_THREAD = 8


def fits(equation: Any) -> bool:
    """Whether a kernel can do this. An operand too large for a tile is read from memory."""
    return largest_tile([equation]) <= LARGEST_TILE


def largest_tile(equations: Sequence) -> float:
    """Of all that a kernel would hold for these equations. It is infinite if none can do them."""
    return max(map(_largest_tile, equations), default=1)


def launch(equations: Sequence, inputs: dict, wanted: Sequence, interpret: bool) -> list:
    """The `wanted` variables, from one kernel."""

    def sweep(*refs: Any) -> None:
        pairs = zip(inputs, refs, strict=False)
        known = {name: in_memory(ref, name.aval.shape) for name, ref in pairs}
        jaxprs.apply_all(_apply, equations, known)
        for name, ref in zip(wanted, refs[len(inputs) :], strict=True):
            shape = name.aval.shape or (1,)
            real = spread(is_real(shape, range(len(shape))), padded(shape))
            triton.store(ref, spread(as_tile(known[name]), padded(shape)), mask=real)

    shapes = [name.aval.shape or (1,) for name in wanted]
    warps = int(largest_tile(equations)) // (_WARP * _ENTRIES_A_THREAD)
    results = pallas.pallas_call(
        sweep,
        [jax.ShapeDtypeStruct(s, name.aval.dtype) for s, name in zip(shapes, wanted, strict=True)],
        out_specs=[pallas.BlockSpec(padded(s), lambda s=s: (0,) * len(s)) for s in shapes],
        compiler_params=triton.CompilerParams(min(max(warps, 1), _MOST_WARPS), num_stages=1),
        interpret=interpret,
    )(*map(jnp.ravel, inputs.values()))
    return [result.reshape(name.aval.shape) for name, result in zip(wanted, results, strict=True)]


def _tile_size(atom: Any) -> int:
    return math.prod(padded(atom.aval.shape))


def _largest_tile(equation: Any) -> float:
    name, atoms = equation.primitive.name, [*equation.invars, *equation.outvars]
    if any(str(getattr(a.aval, "dtype", None)) not in _TYPES or not a.aval.size for a in atoms):
        return math.inf
    if name == "bitcast_convert_type" and atoms[0].aval.shape != atoms[1].aval.shape:
        return math.inf
    own = max(map(_tile_size, equation.outvars), default=math.inf)
    if name in jaxprs.CONTROL:
        return max(own, *(largest_tile(body.eqns) for body in jaxprs.bodies(equation)))
    if name in ENTRYWISE or name in _UNCHANGED or own > LARGEST_TILE:
        return own
    return _in_a_trial(_ByForm(equation)) if name in MOVEMENTS or name in COMBINING else math.inf


class _ByForm:
    """An equation that equals any other of the same operation and shapes."""

    def __init__(self, equation: Any) -> None:
        self.equation = equation
        shapes = [(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
        self._form = repr((equation.primitive, equation.params, shapes))

    def __hash__(self) -> int:
        return hash(self._form)

    def __eq__(self, other: Any) -> bool:
        return self._form == other._form


@lru_cache(4096)
def _in_a_trial(form: _ByForm) -> float:
    def stand_in(atom: Any) -> Value:
        if _tile_size(atom) > LARGEST_TILE:
            return View(lambda _: jnp.zeros((), atom.aval.dtype), atom.aval.shape)
        return jnp.zeros(padded(atom.aval.shape), atom.aval.dtype)

    def trial() -> list:
        return [*map(as_tile, _apply(form.equation, [*map(stand_in, form.equation.invars)]))]

    try:
        steps = jax.make_jaxpr(trial)().eqns
    except Unfit:
        return math.inf
    return max((result.aval.size for step in steps for result in step.outvars), default=1)


def _apply(equation: Any, operands: list) -> Sequence[Value]:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    if name in _UNCHANGED:
        return operands
    if name in jaxprs.CONTROL:
        return {"cond": _branch, "scan": _scan, "while": _while}[name](equation, operands)
    if name in ENTRYWISE:
        tiles = [spread(as_tile(operand), padded(shape)) for operand in operands]
        return [ENTRYWISE[name](equation, *(tiles if tiles[1:] else map(computed, tiles)))]
    if name in COMBINING:
        return [COMBINING[name](equation, *operands)]
    moved = View(lambda at: MOVEMENTS[name](equation, at, *operands), shape)
    if all(isinstance(operand, View) for operand in operands):
        return [moved]
    if name == "reshape" and is_reshaped_in_place(shape_of(equation), shape):
        return [lax.reshape(fenced(operands[0]), padded(shape))]
    return [as_tile(moved)]


def _run(closed: Any, operands: Sequence) -> list:
    return [computed(as_tile(result)) for result in jaxprs.evaluate(_apply, closed, operands)]


def _branch(equation: Any, operands: list) -> list:
    return jaxprs.rebuild(_run, equation, [computed(as_tile(operands[0])), *operands[1:]])


def _while(equation: Any, operands: list) -> list:
    test, body = jaxprs.bodies(equation)
    for_test, for_body, start = jaxprs.parts(equation, operands)

    def tested(carry: list) -> tuple:
        return _run(test, for_test + carry)[0].astype(np.int32), carry

    # Triton crashes on a loop whose body ignores some of its carry, so this one seems to read all.
    def turn(held: tuple) -> tuple:
        going, carry = held
        return tested([*map(partial(choose, going == 1), _run(body, for_body + carry), carry)])

    return lax.while_loop(lambda held: held[0] > 0, turn, tested([*map(as_tile, start)]))[1]


def _scan(equation: Any, operands: list) -> list:
    constants, start, rows = jaxprs.parts(equation, operands)
    body, length = equation.params["jaxpr"], np.int32(equation.params["length"])
    row_shapes = [aval.shape for aval in body.in_avals[len(constants) + len(start) :]]

    def row_of(array: Value, shape: tuple, place: Any) -> Value:
        row = View(lambda at: read(array, [place, *at]), shape)
        return row if isinstance(array, View) else as_tile(row)

    def with_row(stack: Any, row: Any, place: Any) -> Any:
        return choose(positions(axes_of(stack.shape)[0]) == place, lax.expand_dims(row, [0]), stack)

    def turn(done: Any, held: tuple) -> tuple:
        carry, stacks = held
        place = length - np.int32(1) - done if equation.params["reverse"] else done
        own = map(partial(row_of, place=place), rows, row_shapes)
        results = _run(body, [*constants, *carry, *own])
        stacks = [*map(partial(with_row, place=place), stacks, results[len(carry) :])]
        return results[: len(carry)], stacks

    stacked = equation.outvars[len(start) :]
    empty = [jnp.zeros(padded(name.aval.shape), name.aval.dtype) for name in stacked]
    carry, stacks = lax.fori_loop(np.int32(0), length, turn, ([*map(as_tile, start)], empty))
    return carry + stacks
