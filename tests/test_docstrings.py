"""Every public docstring lists its arguments, its result and its errors."""

import ast
import inspect
import textwrap
from functools import cache

import griffe
import pytest

import pkjax as pk
from docs.surface import members, public_objects, signature
from pkjax._backend.forks import refuse_if_forked

PUBLIC = dict(
    entry for name, value in public_objects() for entry in [(name, value), *members(name, value)]
)
WITH_EXAMPLES = """
    fit fit_many sample load simulate calibrate prior_num_clusters fit_hyperparameters Mixture
    PitmanYor Normal Custom Posterior Posterior.partition Posterior.density kernels.hybrid
    numpyro.Partition numpyro.MixtureKernel
""".split()  # noqa: SIM905


def sections(value):
    parsed = griffe.Docstring(inspect.cleandoc(value.__doc__)).parse("google", warnings=False)
    return {section.kind.value: section.value for section in parsed}


@cache
def nodes(function):
    try:
        return list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))))
    except (OSError, TypeError):  # a dataclass's own `__init__` has no source
        return []


def errors(function, depth=2):
    """The errors that `function` raises, itself or in the functions of pkjax that it calls."""
    found = set()
    for node in nodes(function):
        if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call):
            found.add(ast.unparse(node.exc.func))
        elif depth and isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            called = inspect.unwrap(function).__globals__.get(node.func.id)
            own = inspect.isfunction(called) and called.__module__.startswith("pkjax")
            if own and called is not refuse_if_forked:  # which is no fault of the call
                found |= errors(called, depth - 1)
    return found & {"ValueError", "TypeError", "RuntimeError", "KeyError", "OSError"}


def faults(value):
    found = sections(value)
    if not callable(value):  # a property's sentence is its result
        return
    is_class = inspect.isclass(value)
    function = value.__init__ if is_class else value
    if is_class and issubclass(value, tuple):
        function = value
    arguments = {*inspect.signature(function).parameters} - {"self"} if signature(value) else ()
    listed = [*found.get("parameters", []), *found.get("attributes", [])]
    if missing := {*arguments} - {entry.name.lstrip("*") for entry in listed}:
        yield f"Args lacks {sorted(missing)}"
    if stale := {entry.name.lstrip("*") for entry in found.get("parameters", [])} - {*arguments}:
        yield f"Args has no such argument as {sorted(stale)}"
    if not is_class and value.__annotations__["return"] is not None and "returns" not in found:
        yield "Returns is missing"
    checks = [
        function,
        *(getattr(value, name, None) for name in ("__check_init__", "__post_init__")),
    ]
    raised = set().union(*(errors(check) for check in checks if inspect.isroutine(check)))
    if missing := raised - {str(entry.annotation) for entry in found.get("raises", [])}:
        yield f"Raises lacks {sorted(missing)}"
    if ">>>" in value.__doc__ and "examples" not in found:
        yield "its example is not under Examples"


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_whole(name):
    assert list(faults(PUBLIC[name])) == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_main_name_has_an_example(name):
    assert "examples" in sections(PUBLIC[f"pk.{name}"])


def test_each_gap_is_seen():
    def careless(rows: int) -> pk.Mixture:
        """Do nothing.

        Args:
            columns: what it once took.

        >>> careless(1)
        """
        raise ValueError(rows)

    assert len(list(faults(careless))) == 5
