"""Arrays inside a kernel, and reading them at any positions.

A tile is an array padded to a power of two along each axis. Its padding may hold anything, so
whatever combines entries masks it first.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

Shape = tuple[int, ...]

# A tile lives in the registers of one block of threads.
LARGEST_TILE = 2**14
_MOST_TURNS = 64  # beyond them, XLA's launch is the cheaper


class Unfit(Exception):
    """An operation is too large for a kernel, or of a kind that a kernel cannot do."""


class Axis(NamedTuple):
    """Every position along one axis of a result. Reading along it moves nothing."""

    place: int
    shape: Shape  # of the result's tile


Index = Axis | int | Array  # an array is a scalar, or broadcasts against the result's tile


class View(NamedTuple):
    """An array that stays in memory, or is only a rule, until some of it is read."""

    read: Callable[[Sequence[Index]], Array]
    shape: Shape


Value = View | Array


def padded(shape: Sequence[int]) -> Shape:
    return tuple(1 << (side - 1).bit_length() for side in shape)


def check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > LARGEST_TILE:
        raise Unfit


def axes_of(shape: Sequence[int]) -> list[Axis]:
    return [Axis(place, padded(shape)) for place in range(len(shape))]


def positions(index: Index) -> Any:
    if not isinstance(index, Axis):
        return np.int32(index) if isinstance(index, int) else index
    sides = [side if place == index.place else 1 for place, side in enumerate(index.shape)]
    return lax.broadcasted_iota(np.int32, sides, index.place)


def like(array: Any, number: Any) -> np.ndarray:
    """A constant of the array's type. Pallas gives a Python number the type of its neighbour."""
    return np.asarray(number, array.dtype)


def choose(flag: Any, new: Any, old: Any) -> Array:
    shape = np.broadcast_shapes(*map(np.shape, (flag, new, old)))
    check_size(shape)
    return lax.select(*(spread(a, shape) for a in (flag, new, old)))


def computed(tile: Any) -> Array:
    """The same tile, never as a bare constant, which some of Pallas's operations cannot take."""
    return tile if np.ndim(tile) else choose(np.True_, tile, tile)


def spread(array: Any, shape: Shape) -> Array:
    if np.shape(array) == shape:
        return array
    return lax.broadcast_in_dim(array, shape, range(np.ndim(array)))


def clamped(index: Any, last: int) -> Array:
    within = lax.min(lax.max(index, like(index, 0)), like(index, min(last, _most(index))))
    return lax.convert_element_type(within, np.int32)


def _most(array: Any) -> int:
    return int(np.iinfo(array.dtype).max)


def as_tile(value: Value) -> Array:
    if not isinstance(value, View):
        return value
    check_size(padded(value.shape))
    return spread(value.read(axes_of(value.shape)), padded(value.shape))


def is_real(shape: Shape, along: Sequence[int]) -> Any:
    """Which entries of a tile are not padding, along some axes."""
    real: Any = np.True_
    for axis in axes_of(shape):
        if axis.place in along and shape[axis.place] < axis.shape[axis.place]:
            real = real & (positions(axis) < np.int32(shape[axis.place]))
    return real


def in_memory(ref: Any, shape: Shape) -> View:
    """A kernel's flattened input. Positions outside it are moved inside."""

    def load(at: Sequence[Index]) -> Array:
        offset: Any = np.int32(0)
        for index, side in zip(at, shape, strict=True):
            if side > 1:
                offset = offset * np.int32(side) + clamped(positions(index), side - 1)
        return ref[offset]

    return View(load, shape)


def read(value: Value, at: Sequence[Index]) -> Array:
    """The entries at an index for each axis. It broadcasts against the result's tile."""
    if isinstance(value, View):
        return value.read(at)
    at = [0 if side == 1 else index for index, side in zip(at, value.shape, strict=True)]
    alone = {axis: positions(index) for axis, index in enumerate(at) if _is_scalar(index)}
    tile = _pick(value, alone)
    at = [index for axis, index in enumerate(at) if axis not in alone]
    if not at:
        return tile
    rank = max(len(index.shape) for index in at)  # type: ignore[union-attr]
    places: list[int] = []
    picks: list[Any] = []
    for index, side in zip(at, tile.shape, strict=True):
        if isinstance(index, Axis) and index.shape[index.place] == side:  # noqa: SIM102
            if index.place not in places:
                places.append(index.place)
                continue
        places.append(rank + len(picks))
        picks.append(positions(index))
    order = np.argsort(places).tolist()
    sides = [tile.shape[places.index(p)] if p in places else 1 for p in range(rank + len(picks))]
    tile = tile if order == sorted(order) else lax.transpose(fenced(tile), order)
    tile = lax.broadcast_in_dim(tile, sides, sorted(places))
    for pick in reversed(picks):
        tile = _pick(tile, {tile.ndim - 1: lax.expand_dims(pick, range(rank, tile.ndim))})
    return tile


def fenced(tile: Array) -> Array:
    """The same tile, as a sum of one term.

    XLA would move a transposition up through whatever made the tile, along every path. The rounds
    of a hash have millions of paths.
    """
    return _pick(lax.expand_dims(tile, [0]), {0: 0})


def _is_scalar(index: Index) -> bool:
    return not isinstance(index, Axis) and np.ndim(index) == 0


def _pick(tile: Array, picks: dict[int, Any]) -> Array:
    """One entry along some axes. Threads cannot read each other's registers, but they can add."""
    if not picks:
        return tile
    if tile.dtype == bool:
        return _pick(lax.convert_element_type(tile, np.int32), picks) != np.int32(0)
    for axis, pick in sorted(picks.items(), reverse=True):
        tile = _pick_along(tile, axis, pick)
    return tile


def _pick_along(tile: Array, axis: int, pick: Any) -> Array:
    side, shape = tile.shape[axis], np.broadcast_shapes(tile.shape, np.shape(pick))
    if side == 1:
        return lax.reduce_sum(tile, [axis])
    if math.prod(shape) <= LARGEST_TILE:
        there = positions(Axis(axis, tile.shape)) == pick
        return lax.reduce_sum(choose(there, tile, like(tile, 0)), [axis])
    result = shape[:axis] + shape[axis + 1 :]
    wanted = [own for own in range(len(shape)) if tile.shape[own] < shape[own] < side]

    def for_a_candidate(place: Array, found: Array) -> Array:
        return choose(lax.reduce_sum(pick, [axis]) == place, _pick_along(tile, axis, place), found)

    def for_a_pick(place: Array, found: Array) -> Array:  # where picks are fewer than candidates
        one = lax.expand_dims(_pick_along(pick, wanted[0], place), wanted[:1])
        there = positions(Axis(wanted[0] - (wanted[0] > axis), result)) == place
        return choose(there, _pick_along(tile, axis, one), found)

    turns, turn = (shape[wanted[0]], for_a_pick) if wanted else (side, for_a_candidate)
    return in_turns(turns, turn, result, tile.dtype)


def in_turns(count: int, turn: Callable[[Array, Array], Array], shape: Shape, dtype: Any) -> Array:
    """A tile built up from zeros by a short loop, where one step would need too large a tile."""
    check_size(shape)
    if count > _MOST_TURNS:
        raise Unfit
    return lax.fori_loop(np.int32(0), np.int32(count), turn, jnp.zeros(shape, dtype))
