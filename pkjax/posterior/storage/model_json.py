"""A model as JSON data, and back again, running no code that the data name.

Only priors and families that are already defined, and NumPyro's distributions, are ever built.
Anything else, such as a user's function, is recorded by name alone, and the model must be supplied.
"""

import dataclasses
import inspect
import math
import pkgutil
import sys
from importlib import import_module
from typing import Any

import jax
import numpy as np

from pkjax._module import DEFINED, Module, saved_name
from pkjax.model import Mixture


class Foreign(Exception):
    """The description holds something that only its author can supply."""


def to_json(value: Any) -> Any:
    """`value` as strict JSON data. Whatever is not a JSON scalar is tagged with its kind."""
    name = type(value).__name__
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return to_json(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, np.ndarray | jax.Array):
        return {"array": to_json(value.tolist()), "dtype": value.dtype.str}
    if type(value) in (list, tuple):
        return {name: [to_json(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
    if isinstance(value, Module | Mixture) and (data := _class_to_json(value)):
        return data
    return _distribution_to_json(value) or {"foreign": getattr(value, "__name__", name)}


def from_json(data: Any) -> Any:
    """The value that `to_json` wrote."""
    match data:
        case bool() | int() | float() | str() | None:
            return data
        case {"float": text}:
            return float(text)
        case {"array": values, "dtype": dtype}:
            return np.array(from_json(values), dtype)
        case {"list": items}:
            return [from_json(item) for item in items]
        case {"tuple": items}:
            return tuple(from_json(item) for item in items)
        case {"dict": pairs}:
            return {from_json(key): from_json(item) for key, item in pairs}
        case {"class": name, "fields": fields}:
            if (kind := _class_named(name)) is None:
                raise Foreign(name)
            return kind(**{f: from_json(item) for f, item in fields.items()})
        case {"distribution": name, "fields": fields} if kind := _distribution_named(name):
            return kind(**{f: from_json(item) for f, item in fields.items()})
        case {"foreign": name}:
            raise Foreign(name)
    raise ValueError(f"unknown entry in the model: {str(data)[:60]}")


def agree(stored: Any, given: Any) -> bool:
    """Whether two descriptions are equal, as far as they can tell."""
    if isinstance(stored, dict) and isinstance(given, dict):
        if "foreign" in stored or "foreign" in given:
            return True
        if "class" in stored and "class" in given:
            # A user's class may lie in another module than it did.
            if len({own["class"].rpartition(".")[2] for own in (stored, given)}) > 1:
                return False
            stored, given = _defaults(given["class"]) | stored["fields"], given["fields"]
        return stored.keys() == given.keys() and all(agree(stored[k], given[k]) for k in stored)
    if isinstance(stored, list) and isinstance(given, list):
        return len(stored) == len(given) and all(map(agree, stored, given))
    if isinstance(stored, float) and isinstance(given, float):
        return math.isclose(stored, given, rel_tol=1e-12)  # `from_data` may round otherwise
    return bool(stored == given)


def _defaults(name: str) -> dict[str, Any]:
    """A file from before a field existed means its default."""
    fields = [field for field in dataclasses.fields(_class_named(name)) if field.init]
    return {f.name: to_json(f.default) for f in fields if f.default is not dataclasses.MISSING}


def _class_named(name: str) -> Any:
    if name == "Mixture":
        return Mixture
    if name not in DEFINED and "." not in name:  # ours, in a file that nothing has imported yet
        for package in map(import_module, ("pkjax.priors", "pkjax.components")):
            for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
                import_module(found.name)
    return DEFINED.get(name)


def _class_to_json(value: Any) -> dict[str, Any] | None:
    """By its fields, if its constructor takes those."""
    fields = [field.name for field in dataclasses.fields(value) if field.init]
    try:
        inspect.signature(type(value).__init__).bind(value, **dict.fromkeys(fields))
    except TypeError:
        return None
    own = {name: to_json(getattr(value, name)) for name in fields}
    return {"class": saved_name(type(value)), "fields": own}


def _distribution_named(name: str) -> type | None:
    from numpyro import distributions

    kind = getattr(distributions, name, None)
    return kind if inspect.isclass(kind) and issubclass(kind, distributions.Distribution) else None


def _distribution_to_json(value: Any) -> dict[str, Any] | None:
    """A NumPyro distribution by its constructor's arguments, if they give back its equal."""
    name = type(value).__name__
    if "numpyro" not in sys.modules or _distribution_named(name) is not type(value):
        return None
    arguments = [a for a in inspect.signature(type(value)).parameters if a != "validate_args"]
    try:
        fields = {a: to_json(getattr(value, a)) for a in arguments}
        data = {"distribution": name, "fields": fields}
        ours, theirs = jax.tree.leaves(value), jax.tree.leaves(from_json(data))
    except (AttributeError, Foreign, TypeError, ValueError):
        return None
    return data if len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs)) else None
