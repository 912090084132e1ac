"""Exact Bayesian inference in Poisson-Kingman mixture models, on JAX.

Names load on first use, so that reading a table or printing help never starts JAX. They are listed
once, in `__init__.pyi`, which type checkers, editors and this module all read.
"""

import ast
import pkgutil
from importlib import import_module
from typing import Any

from pkjax._backend import forks as _forks  # noqa: F401  (it must be watching before any fork)

__version__ = "0.2.0"

_HOME_OF = {
    alias.name: line.module
    for line in ast.parse(pkgutil.get_data(__name__, "__init__.pyi")).body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOME_OF[name] == __name__:
        return import_module(f"{__name__}.{name}")
    return getattr(import_module(_HOME_OF[name]), name)


def __dir__() -> list[str]:
    return __all__
