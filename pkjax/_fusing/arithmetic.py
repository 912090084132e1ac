"""The operations that compute, on tiles, with the meaning that XLA gives them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from pkjax._fusing.movement import inside, shape_of, shifted
from pkjax._fusing.tiles import (
    LARGEST_TILE,
    Index,
    Shape,
    Unfit,
    Value,
    as_tile,
    axes_of,
    check_size,
    choose,
    clamped,
    in_turns,
    is_real,
    like,
    padded,
    positions,
    read,
    spread,
)

_AS_THEY_ARE = """abs acos add add_any and asin atan atan2 bitcast_convert_type ceil cos cosh eq exp
    exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt mul ne neg not or pow
    rsqrt shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan
    tanh xor"""

# B(2k) / (2k (2k - 1)), for Stirling's series. From 8 upward they reach float64's last digit.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _extreme(plain: Callable, of_flags: Callable, a: Array, b: Array) -> Array:
    """Triton's own would pass over a NaN."""
    if a.dtype == bool:
        return of_flags(a, b)
    return choose((a != a) | (b != b), a + b, plain(a, b)) if _is_float(a) else plain(a, b)


_larger = partial(_extreme, lax.max, lax.bitwise_or)
_smaller = partial(_extreme, lax.min, lax.bitwise_and)


def _divided(divide: Callable, a: Array, b: Array) -> Array:
    """Padding may hold a whole number's zero, by which a compiler assumes that nothing divides."""
    return divide(a, b if _is_float(b) else choose(b == like(b, 0), like(b, 1), b))


def _converted(x: Array, dtype: np.dtype) -> Array:
    if x.dtype == dtype:
        return x
    if dtype == bool:  # noqa: E721
        return x != like(x, 0)
    if _is_float(x) and jnp.issubdtype(dtype, jnp.integer):
        x = choose(x != x, like(x, 0), x)
    return lax.convert_element_type(x, dtype)


def _select(which: Array, *cases: Array) -> Array:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = choose(
            which if which.dtype == bool else which == like(which, number), case, chosen
        )
    return chosen


def _log_gamma(x: Array) -> Array:
    """Stirling's series, after reflecting a negative number and stepping up from a small one."""
    c = partial(like, x)
    z = choose(x < c(0), c(1) - x, x)
    small = z < c(8)
    large, low = choose(small, z + c(8), z), choose(small, z, c(1))
    series, r = c(0), c(1) / (large * large)
    for term in reversed(_STIRLING):
        series = series * r + c(term)
    # Each step is set against the large number, so that no large logarithms cancel.
    steps = math.prod(((low + c(i)) / large for i in range(1, 8)), start=c(1))
    power = choose(small, z + c(0.5), z - c(0.5))
    found = power * lax.log(large) - large + c(math.log(2 * math.pi) / 2) + series / large
    found -= choose(small, lax.log(steps) + lax.log(low), c(0))
    sine = lax.abs(lax.sin(c(math.pi) * (x - lax.floor(x + c(0.5)))))
    found = choose(x < c(0), c(math.log(math.pi)) - lax.log(sine) - found, found)
    return choose(lax.abs(x) == c(math.inf), c(math.inf), found)


def _erf_and_complement(x: Array) -> tuple[Array, Array]:
    """Pallas has neither. A series gives one near zero, and a continued fraction the other."""
    c, (in_series, in_fraction) = partial(like, x), (16, 24) if x.dtype.itemsize <= 4 else (28, 96)
    z = choose(lax.abs(x) > c(30), c(30), lax.abs(x))
    series, fraction, bell = c(1), z, lax.exp(-z * z) / c(math.sqrt(math.pi))
    for term in range(in_series, 0, -1):
        series = c(1) + series * z * z * c(2 / (2 * term + 1))
    for term in range(in_fraction, 0, -1):
        fraction = z + c(term / 2) / fraction
    is_near, body, tail = z < c(1.5), c(2) * z * bell * series, bell / fraction
    body, tail = choose(is_near, body, c(1) - tail), choose(is_near, c(1) - body, tail)
    return choose(x < c(0), -body, body), choose(x < c(0), c(2) - tail, tail)


def _inverse_erf(x: Array) -> Array:
    """For a scalar, Pallas would turn its polynomial's coefficients into flags."""
    return lax.erf_inv(x) if x.ndim else read(lax.erf_inv(lax.expand_dims(x, [0])), [0])


def _plain(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda _, *tiles: function(*tiles)


ENTRYWISE: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(_AS_THEY_ARE.split(), lambda e, *tiles: e.primitive.bind(*tiles, **e.params)),
    "clamp": _plain(lambda low, x, high: _smaller(_larger(x, low), high)),
    "convert_element_type": lambda e, x: _converted(x, e.params["new_dtype"]),
    "div": _plain(partial(_divided, lax.div)),
    "erf": lambda _, x: _erf_and_complement(x)[0],
    "erfc": lambda _, x: _erf_and_complement(x)[1],
    "erf_inv": _plain(_inverse_erf),
    "lgamma": _plain(_log_gamma),
    "max": _plain(_larger),
    "min": _plain(_smaller),
    "rem": _plain(partial(_divided, lax.rem)),
    "select_n": _plain(_select),
}


def _fold(how: str, x: Array, real: Any, axes: Sequence[int]) -> Array:
    """The "sum", "max" or "min" of the `real` entries along some axes."""
    if x.dtype == bool:
        folded = _fold(how, _converted(x, np.dtype(np.int32)), real, axes)
        return folded > np.int32(0)
    ends = (-np.inf, np.inf) if _is_float(x) else (np.iinfo(x.dtype).min, np.iinfo(x.dtype).max)
    x = choose(real, x, like(x, {"sum": 0, "max": ends[0], "min": ends[1]}[how]))
    folded = getattr(lax, f"reduce_{how}")(x, tuple(axes))
    if how == "sum" or not _is_float(x):
        return folded
    return choose(_fold("max", x != x, np.True_, axes), like(x, np.nan), folded)


def _reduce(how: str, equation: Any, x: Value) -> Array:
    axes = equation.params["axes"]
    return _fold(how, as_tile(x), is_real(shape_of(equation), axes), axes)


def _first_extreme(how: str, equation: Any, x: Value) -> Array:
    (axis,), shape, tile = equation.params["axes"], shape_of(equation), as_tile(x)
    real = is_real(shape, [axis])
    best = lax.expand_dims(_fold(how, tile, real, [axis]), [axis])
    found = real & ((tile == best) | (tile != tile))
    first = _fold("min", positions(axes_of(shape)[axis]), found, [axis])
    return _converted(first, equation.params["index_dtype"])


def _running_sum(equation: Any, x: Value) -> Array:
    if equation.params["reverse"]:
        raise Unfit
    return lax.cumsum(as_tile(x), equation.params["axis"])


def _product(equation: Any, a: Value, b: Value) -> Array:
    """Entry by entry, which is at full precision."""
    summed, batch = equation.params["dimension_numbers"]
    result, lengths = equation.outvars[0].aval, [shape_of(equation)[axis] for axis in summed[0]]

    def terms(shape: Shape, along: Sequence[Index]) -> Array:
        axes = axes_of(shape)
        free = iter(axes[len(batch[0]) :])

        def factor(side: int, x: Value) -> Array:
            known: dict[int, Index] = dict(zip(batch[side], axes, strict=False))
            known |= zip(summed[side], along, strict=True)
            rank = len(shape_of(equation, side))
            at = [known[axis] if axis in known else next(free) for axis in range(rank)]
            return spread(_converted(read(x, at), result.dtype), padded(shape))

        return factor(0, a) * factor(1, b)

    def add_term(place: Array, total: Array) -> Array:
        return total + terms(result.shape, [place])

    shape = (*result.shape, *lengths)
    if len(lengths) == 1 and math.prod(padded(shape)) > LARGEST_TILE:
        return in_turns(lengths[0], add_term, padded(result.shape), result.dtype)
    check_size(padded(shape))
    last = range(result.ndim, len(shape))
    return _fold("sum", terms(shape, axes_of(shape)[result.ndim :]), is_real(shape, last), last)


def _scatter(how: str | None, equation: Any, x: Value, indices: Value, updates: Value) -> Array:
    """Each entry gathers the updates that fall on it, so they are combined in a fixed order."""
    numbers, own = equation.params["dimension_numbers"], shape_of(equation)
    batch = dict(zip(numbers.scatter_indices_batching_dims, numbers.operand_batching_dims))  # noqa: B905
    listed = shape_of(equation, 1)[:-1]
    shape: Shape = (*own, *(side for place, side in enumerate(listed) if place not in batch))
    check_size(padded(shape))
    axes, last = axes_of(shape), range(len(own), len(shape))
    further = iter(axes[len(own) :])
    lead = [axes[batch[place]] if place in batch else next(further) for place in range(len(listed))]
    hidden = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    wide = (axis for axis in range(len(own)) if axis not in hidden)
    windows = dict(zip(wide, numbers.update_window_dims, strict=True))
    hits, source = is_real(shape, last), {}
    for axis, side in enumerate(own):
        size = shape_of(equation, 2)[windows[axis]] if axis in windows else 1
        offset: Index = axes[axis]
        if axis in numbers.scatter_dims_to_operand_dims:
            start = read(indices, [*lead, numbers.scatter_dims_to_operand_dims.index(axis)])
            within = clamped(start, side - size)
            if equation.params["mode"] != lax.GatherScatterMode.CLIP:
                hits = hits & (_converted(within, start.dtype) == start)
            offset = shifted(offset, -within) if size < side else offset
        if size < side and axis not in numbers.operand_batching_dims:
            hits = hits & inside(offset, size)
        if axis in windows:
            source[windows[axis]] = offset
    rest = iter(lead)
    at = [source[a] if a in source else next(rest) for a in range(len(shape_of(equation, 2)))]
    values, hits = (spread(a, padded(shape)) for a in (read(updates, at), hits))
    if how is not None:
        join: Any = {"sum": lax.add, "max": _larger, "min": _smaller}[how]
        return join(as_tile(x), _fold(how, values, hits, last))
    turn: Any = np.int32(0)
    for axis in last:
        turn = turn * np.int32(shape[axis]) + positions(axes[axis])
    latest = _fold("max", turn, hits, last)
    found = _fold("sum", values, hits & (turn == lax.expand_dims(latest, last)), last)
    return choose(latest >= np.int32(0), found, as_tile(x))


COMBINING: dict[str, Callable[..., Array]] = {
    "argmax": partial(_first_extreme, "max"),
    "argmin": partial(_first_extreme, "min"),
    "cumsum": _running_sum,
    "dot_general": _product,
    "reduce_and": partial(_reduce, "min"),
    "reduce_max": partial(_reduce, "max"),
    "reduce_min": partial(_reduce, "min"),
    "reduce_or": partial(_reduce, "max"),
    "reduce_sum": partial(_reduce, "sum"),
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, "sum"),
    "scatter-max": partial(_scatter, "max"),
    "scatter-min": partial(_scatter, "min"),
}
