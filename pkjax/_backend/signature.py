"""A digest of all that a compiled program depends on, or none if that cannot be known.

The name of its file covers the machine, JAX and the code of pkjax.
"""

import dataclasses
import hashlib
import os
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pkjax._backend.platforms import chosen_shape

_TRUSTED = ("pkjax", "numpyro")
_LIBRARIES = ("equinox", "numpy", "numpyro")


class _InDoubt(Exception):
    """A user's function or class may reach anything, so no digest could cover it."""


class Signature(NamedTuple):
    """The digest, and the order of the arrays within it.

    NumPyro flattens a distribution in an order that differs from process to process. So a program
    that outlives its process must take its arrays in this order, and not in the pytree's.
    """

    digest: str
    order: list[int]  # of the pytree's leaves


class _Leaf(NamedTuple):
    place: int
    array: jax.Array


def signature(arguments: Any, *constants: Any) -> Signature | None:
    """The arguments count by their shapes and places alone, as a program takes any values."""
    leaves, structure = jax.tree.flatten(arguments)
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    settings["shape"] = chosen_shape()
    versions = [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES]
    surroundings = (versions, sorted(settings.items()), os.getenv("XLA_FLAGS"))
    order: list[int] = []
    try:
        numbered = jax.tree.unflatten(structure, map(_Leaf._make, enumerate(leaves)))
        text = repr((surroundings, *_pieces((numbered, constants), order)))
    except (_InDoubt, RecursionError):
        return None
    if sorted(order) != list(range(len(leaves))):
        return None
    return Signature(hashlib.sha256(text.encode()).hexdigest(), order)


def _pieces(value: Any, order: list[int]) -> Iterator[Any]:
    if isinstance(value, _Leaf):
        order.append(value.place)
        if not isinstance(value := value.array, jax.Array):  # only a shape, on an absent device
            raise _InDoubt
        devices = [(d.id, d.device_kind, d.client.platform_version) for d in value.devices()]
        yield str(jax.typeof(value)), value.weak_type, sorted(devices), str(value.sharding)
    elif value is None or type(value) in (bool, int, float, str):
        yield value
    elif isinstance(value, np.ndarray | np.generic):  # a constant of the program
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, types.FunctionType) and _is_trusted(value) and not value.__closure__:
        yield value.__module__, value.__qualname__
    else:
        contents = _contents(value)
        yield type(value).__module__, type(value).__qualname__, len(contents)
        for item in contents:
            yield from _pieces(item, order)


def _contents(value: Any) -> list[Any]:
    if type(value) in (tuple, list) or (isinstance(value, tuple) and _is_trusted(type(value))):
        return list(value)
    if type(value) is dict:
        return list(value.items())
    if not _is_trusted(type(value)):
        raise _InDoubt
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return sorted(vars(value).items())


def _is_trusted(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] in _TRUSTED
