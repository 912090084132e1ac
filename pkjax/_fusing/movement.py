"""The operations that only move entries, each as a rule for where an entry of its result is from.

A rule takes the equation, an index for each axis of the result, and the operands.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array

from pkjax._fusing.tiles import (
    Index,
    Shape,
    Unfit,
    Value,
    as_tile,
    choose,
    clamped,
    like,
    padded,
    positions,
    read,
)

At = Sequence[Index]


def shape_of(equation: Any, operand: int = 0) -> Shape:
    return equation.invars[operand].aval.shape


def shifted(index: Index, start: Any) -> Index:
    return index if isinstance(start, int) and start == 0 else positions(index) + positions(start)


def inside(index: Index, length: int) -> Array:
    index = positions(index)
    return (index >= like(index, 0)) & (index < like(index, length))


def is_reshaped_in_place(old: Shape, new: Shape) -> bool:
    """Whether the padding lies alike in both, so that the tile itself can be reshaped."""

    def real(shape: Shape) -> np.ndarray:
        margins = [(0, wide - side) for wide, side in zip(padded(shape), shape, strict=True)]
        return np.pad(np.ones(shape, bool), margins).ravel()

    differ = [side for side in old if side > 1] != [side for side in new if side > 1]
    return differ and np.array_equal(real(old), real(new))


def _iota(equation: Any, at: At) -> Array:
    params = equation.params
    return lax.convert_element_type(positions(at[params["dimension"]]), params["dtype"])


def _broadcast(equation: Any, at: At, x: Value) -> Array:
    places = zip(equation.params["broadcast_dimensions"], shape_of(equation), strict=True)
    return read(x, [at[place] if side > 1 else 0 for place, side in places])


def _transpose(equation: Any, at: At, x: Value) -> Array:
    return read(x, [at[place] for place in np.argsort(equation.params["permutation"])])


def _reshape(equation: Any, at: At, x: Value) -> Array:
    def runs(shape: Shape) -> list[tuple[int, int]]:
        return [(side, math.prod(shape[axis + 1 :])) for axis, side in enumerate(shape)]

    old, new = runs(shape_of(equation)), runs(equation.outvars[0].aval.shape)
    flat: Any = np.int32(0)
    for index, (side, stride) in zip(at, new, strict=True):
        if side > 1 and (side, stride) not in old:
            flat = flat + positions(index) * np.int32(stride)

    def source(side: int, stride: int) -> Index:
        if side == 1:
            return 0
        if (side, stride) in new:
            return at[new.index((side, stride))]
        return lax.rem(lax.div(flat, np.int32(stride)), np.int32(side))

    return read(x, [source(*run) for run in old])


def _slice(equation: Any, at: At, x: Value) -> Array:
    starts, strides = equation.params["start_indices"], equation.params["strides"] or [1] * len(at)
    each = zip(at, starts, strides, equation.outvars[0].aval.shape, strict=True)
    source = [
        int(start)
        if side == 1
        else shifted(index if stride == 1 else positions(index) * np.int32(stride), int(start))
        for index, start, stride, side in each
    ]
    return read(x, source)


def _reverse(equation: Any, at: At, x: Value) -> Array:
    source = list(at)
    for axis in equation.params["dimensions"]:
        source[axis] = np.int32(shape_of(equation)[axis] - 1) - positions(at[axis])
    return read(x, source)


def _concatenate(equation: Any, at: At, *parts: Value) -> Array:
    axis, start = equation.params["dimension"], 0
    whole: Any = None
    for number, part in enumerate(parts):
        own = read(part, [*at[:axis], shifted(at[axis], -start), *at[axis + 1 :]])
        whole = choose(positions(at[axis]) >= np.int32(start), own, whole) if start else own
        start += shape_of(equation, number)[axis]
    return whole


def _pad(equation: Any, at: At, x: Value, filler: Value) -> Array:
    source = []
    real: Any = np.True_
    each = zip(at, equation.params["padding_config"], shape_of(equation), strict=True)
    for index, (before, after, between), side in each:
        if between:
            raise Unfit
        source.append(shifted(index, -int(before)))
        real = real & inside(source[-1], side) if before or after else real
    return choose(real, read(x, source), as_tile(filler))


def _start(start: Value, room: int) -> Any:
    return clamped(as_tile(start), room) if room else 0


def _dynamic_slice(equation: Any, at: At, x: Value, *starts: Value) -> Array:
    each = zip(at, starts, shape_of(equation), equation.params["slice_sizes"], strict=True)
    source = [
        shifted(index if size > 1 else 0, _start(start, side - size))
        for index, start, side, size in each
    ]
    return read(x, source)


def _dynamic_update(equation: Any, at: At, x: Value, update: Value, *starts: Value) -> Array:
    source = []
    real: Any = np.True_
    each = zip(at, starts, shape_of(equation), shape_of(equation, 1), strict=True)
    for index, start, side, size in each:
        source.append(shifted(index, -_start(start, side - size)))
        real = real & inside(source[-1], size) if size < side else real
    return choose(real, read(update, source), read(x, at))


def _gather(equation: Any, at: At, x: Value, indices: Value) -> Array:
    params, shape = equation.params, shape_of(equation)
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    batch = [index for axis, index in enumerate(at) if axis not in numbers.offset_dims]
    hidden = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    offsets = (at[axis] for axis in numbers.offset_dims)
    source = [0 if axis in hidden else next(offsets) for axis in range(len(shape))]
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for axis, place in pairs:
        source[axis] = batch[place]
    real: Any = np.True_
    for column, axis in enumerate(numbers.start_index_map):
        start, room = read(indices, [*batch, column]), shape[axis] - sizes[axis]
        within = clamped(start, room)
        real = real & (lax.convert_element_type(within, start.dtype) == start)
        source[axis] = shifted(source[axis] if sizes[axis] > 1 else 0, within)
    found = read(x, source)
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    return choose(real, found, like(found, params["fill_value"]))


MOVEMENTS: dict[str, Callable[..., Array]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "squeeze": _reshape,
    "transpose": _transpose,
}
