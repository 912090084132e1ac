"""Digests of models, data and samplers that are the same in every process."""

import dataclasses
import functools
import hashlib
import inspect
import numbers
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

# Their functions are known by name, so that a checkpoint outlives a change in their code.
LIBRARIES = ("pkjax", "jax", "jaxlib", "equinox", "numpy", "numpyro", "scipy")


def fingerprint(value: Any) -> str:
    """A digest of what `value` holds, and of the code and captured values of any function in it."""
    digest = hashlib.sha256()
    for piece in _pieces(value, ()):
        data = piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece
        digest.update(len(data).to_bytes(8, "little"))
        digest.update(data)
    return digest.hexdigest()


def _pieces(value: Any, parents: tuple[int, ...]) -> Iterator[Any]:
    if id(value) in parents:
        yield "cycle"
    elif value is None or isinstance(value, str | bytes | np.dtype | range):
        yield repr(value)
    elif isinstance(value, numbers.Number | np.generic | np.ndarray | jax.Array):
        yield from _array_pieces(value)
    elif isinstance(value, types.ModuleType):
        yield value.__name__
    elif isinstance(value, type) or _from_library(value):
        yield value.__qualname__
    else:
        contents = _contents(value)
        yield f"{type(value).__name__} of {len(contents)}"
        for item in contents:
            yield from _pieces(item, (*parents, id(value)))


def _array_pieces(value: Any) -> Iterator[Any]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    yield str(array.shape)
    if array.dtype.kind in "biuf":  # 2 and 2.0 are the same hyperparameter
        yield np.ascontiguousarray(array, "<f8").reshape(-1).view(np.uint8).data
    else:
        yield repr(array.tolist())


def _from_library(value: Any) -> bool:
    package = str(getattr(value, "__module__", "")).partition(".")[0]
    closure = getattr(value, "__closure__", None)
    named = hasattr(value, "__qualname__") and not inspect.ismethod(value)
    return named and package in LIBRARIES and not closure


def _contents(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, sorted(value.keywords.items())]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        return _function_contents(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if hasattr(value, "__wrapped__"):  # such as a jitted function
        return [value.__wrapped__]
    if dataclasses.is_dataclass(value):
        return _fields(value)
    if hasattr(value, "__array__"):  # such as a column of a table
        return [np.asarray(value)]
    return _attributes(value)


def _function_contents(function: types.FunctionType) -> list[Any]:
    scope = function.__globals__
    used = {name: scope[name] for name in _names(function.__code__) if name in scope}
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, captured, used]


def _names(code: types.CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _fields(value: Any) -> list[Any]:
    """Those not at their default, so that a new option leaves old checkpoints valid."""
    held = [(field, getattr(value, field.name, None)) for field in dataclasses.fields(value)]
    return sorted((field.name, item) for field, item in held if item is not field.default)


def _attributes(value: Any) -> list[Any]:
    """All but cached properties, which come and go."""
    cached = lambda name: hasattr(inspect.getattr_static(type(value), name, None), "__get__")  # noqa: E731
    own = getattr(value, "__dict__", {})
    call = getattr(type(value), "__call__", None)  # noqa: B004
    code = [call] if isinstance(call, types.FunctionType) else []
    return [*code, *sorted((name, item) for name, item in own.items() if not cached(name))]
