"""Modules that the command's libraries import and never use."""

import sys
from importlib import import_module, util
from types import ModuleType
from typing import Any

# SciPy fetches every name in NumPy, and NumPyro fetches JAX's sparse matrices with their solvers.
# Together these would take a tenth of the time spent importing.
UNUSED = ("numpy.f2py", "numpy.testing", "scipy.sparse.linalg")


def put_off_unused() -> None:
    """Let each load only once something in it is asked for."""
    for name in UNUSED:
        parent, _, own = name.rpartition(".")
        package = import_module(parent)
        if name not in sys.modules and (spec := util.find_spec(name)):
            sys.modules[name] = _unloaded(spec)
            setattr(package, own, sys.modules[name])


def _unloaded(spec: Any) -> ModuleType:
    """`util.LazyLoader` would load it at the first `import` statement that names it."""
    module = util.module_from_spec(spec)

    def load_for(attribute: str) -> Any:
        del vars(module)["__getattr__"]
        spec.loader.exec_module(module)
        return getattr(module, attribute)

    vars(module)["__getattr__"] = load_for
    return module
