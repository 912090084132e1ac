"""Walking through jaxprs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

FUSED = "pkjax_fused"
CONTROL = ("cond", "scan", "while")

Apply = Callable[[Any, list], Sequence]  # an equation and its operands, to its results
Run = Callable[[Any, Sequence], list]  # the same for a closed jaxpr


def mapped(function: Callable, maps: tuple) -> Callable:
    for size, axes in maps:
        function = jax.vmap(function, axes, axis_size=size)
    return function


def value_of(known: dict, atom: Any) -> Any:
    kind = atom.aval
    return np.asarray(atom.val, kind.dtype) if isinstance(atom, Literal) else known[atom]


def apply_all(apply: Apply, equations: Iterable, known: dict) -> None:
    """Add each equation's results to the `known` values."""
    for equation in equations:
        results = apply(equation, [value_of(known, atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))


def inputs_of(closed: Any, arguments: Sequence) -> dict:
    jaxpr = getattr(closed, "jaxpr", closed)
    given = [*getattr(closed, "consts", ()), *arguments]
    return dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))


def outputs_of(closed: Any, known: dict) -> list:
    return [value_of(known, atom) for atom in getattr(closed, "jaxpr", closed).outvars]


def evaluate(apply: Apply, closed: Any, arguments: Sequence) -> list:
    known = inputs_of(closed, arguments)
    apply_all(apply, closed.eqns, known)
    return outputs_of(closed, known)


def bind(equation: Any, operands: Sequence) -> Sequence:
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def bodies(equation: Any) -> list:
    """The closed jaxprs of a loop or a branch."""
    names = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}.get(equation.primitive.name)
    return [equation.params[name] for name in names] if names else [*equation.params["branches"]]


def parts(equation: Any, operands: Sequence) -> tuple[list, list, list]:
    """A scan's constants, carry and rows, or a loop's constants for test and body, and carry."""
    params = equation.params
    if equation.primitive.name == "while":
        first, second = params["cond_nconsts"], params["body_nconsts"]
    elif "ft_in" in params:  # as newer JAX has it
        first, second, _ = map(len, params["ft_in"].unpack())
    else:
        first, second = params["num_consts"], params["num_carry"]
    given = list(operands)
    return given[:first], given[first : first + second], given[first + second :]


def rebuild(run: Run, equation: Any, operands: Sequence) -> list:
    """A loop or a branch, with `run` for its bodies."""
    name, own = equation.primitive.name, bodies(equation)
    if name == "cond":
        return lax.switch(operands[0], [lambda body=body: run(body, operands[1:]) for body in own])
    if name == "while":
        for_test, for_body, start = parts(equation, operands)
        return lax.while_loop(
            lambda carry: run(own[0], for_test + carry)[0],
            lambda carry: run(own[1], for_body + carry),
            start,
        )
    constants, start, rows = parts(equation, operands)

    def turn(carry: list, row: list) -> tuple[list, list]:
        results = run(own[0], constants + carry + row)
        return results[: len(carry)], results[len(carry) :]

    params = equation.params
    carry, stacked = lax.scan(turn, start, rows, params["length"], params["reverse"])
    return carry + stacked
