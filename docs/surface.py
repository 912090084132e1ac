"""The public names, which the reference shows and tests/public_surface.txt pins."""

import functools
import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import pkjax

# The public modules. What one lists in `__all__` is public, and all else is private.
MODULES = ["pkjax"] + [
    f"pkjax.{name}" for name in pkjax.__all__ if inspect.ismodule(getattr(pkjax, name))
]

# Most methods of a prior or a component serve the samplers. These are the ones that users call,
# or write in a class of their own.
_LAWS = (pkjax.priors.Prior, pkjax.priors.Measure, pkjax.components.Component)
_OFFERED = {
    "Prior": "log_eppf measure",
    "LevyPrior": "log_intensity laplace_exponent log_moment draw_tilted_masses draw_tilted_total",
    "Measure": "log_intensity log_density draw_log_total break_off",
    "Component": "encode draw_base log_likelihood update_params draw_rows",
    "Conjugate": "statistics draw_posterior log_posterior typical_params expected_statistics",
}


def public_objects() -> Iterator[tuple[str, Any]]:
    """Each public function and class, under the first name that it has."""
    seen = set()
    for home in MODULES:
        module = import_module(home)
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value) and id(value) not in seen:
                seen.add(id(value))
                yield f"pk{home.removeprefix('pkjax')}.{name}", value


def members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A class's own documented methods and properties."""
    if not inspect.isclass(value):
        return
    offered = _OFFERED.get(value.__name__, "from_data").split()
    for key, member in vars(value).items():
        if key.startswith("_") or (issubclass(value, _LAWS) and key not in offered):
            continue
        if not isinstance(member, property | functools.cached_property):
            member = getattr(value, key, None)
            if not inspect.isroutine(member):
                continue
        if member.__doc__:
            yield f"{name}.{key}", member


def signature(value: Any) -> str:
    """The parameters and defaults. A property has none, nor has a class that users never build."""
    if not callable(value):
        return ""
    function = value
    if inspect.isclass(value) and value.__init__ is not object.__init__:
        function = value.__init__
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    if any(parameter.name.startswith("_") for parameter in parameters):
        return ""
    return re.sub(r"<function (\w+) at 0x\w+>", r"\1", str(inspect.Signature(parameters)))
