"""Dealing a chain's equations between kernels and XLA, so that the two take few turns."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from jax.extend.core import Literal

from pkjax._fusing import jaxprs
from pkjax._fusing.inlining import as_typed, as_words, inlined
from pkjax._fusing.kernel import fits, largest_tile, launch

# Large tiles need many threads, and then few chains fit on the card at once. So a long loop over
# small ones, like that over the rows, goes in a narrow kernel.
_WIDE, _NARROW, _XLA = range(3)
_LARGEST_NARROW = 2**11
_LONGEST_WIDE_SCAN = 32
# XLA makes one kernel of so few equations anyway, or joins them to their neighbours.
_FEWEST_EQUATIONS = 12
# Triton's time to compile a kernel grows as the cube of its length.
_MOST_EQUATIONS = 300
_MOST_ARRAYS = 400  # a kernel's arguments must fit in 4 KiB


def in_kernels(closed: Any, interpret: bool, *arguments: Any) -> list:
    """What the jaxpr gives. With `interpret`, Pallas runs its kernels as ordinary JAX."""
    words = [*map(as_words, arguments)]
    return [*map(as_typed, _run(interpret, inlined(closed, words), words), closed.out_avals)]


def _run(interpret: bool, closed: Any, arguments: Sequence) -> list:
    def by_xla(equation: Any, operands: list) -> Sequence:
        if equation.primitive.name in jaxprs.CONTROL:
            return jaxprs.rebuild(partial(_run, interpret), equation, operands)
        return jaxprs.bind(equation, operands)

    known, pieces = jaxprs.inputs_of(closed, arguments), [*_pieces(closed.eqns)]
    last_read = {name: turn for turn, (_, own) in enumerate(pieces) for name in _read_by(own)}
    last_read |= dict.fromkeys(_variables(closed.jaxpr.outvars), len(pieces))
    for turn, (kind, own) in enumerate(pieces):
        inputs = {name: known[name] for name in _read_by(own) if name in known}
        wanted = [name for e in own for name in e.outvars if last_read.get(name, 0) > turn]
        if kind == _XLA:
            jaxprs.apply_all(by_xla, own, known)
        elif wanted and _is_worth_a_kernel(own, len(inputs) + len(wanted)):
            known.update(zip(wanted, launch(own, inputs, wanted, interpret), strict=True))
        else:
            jaxprs.apply_all(jaxprs.bind, own, known)
    return jaxprs.outputs_of(closed, known)


def _is_worth_a_kernel(equations: list, arrays: int) -> bool:
    loops = any(equation.primitive.name in jaxprs.CONTROL for equation in equations)
    return (loops or len(equations) >= _FEWEST_EQUATIONS) and arrays <= _MOST_ARRAYS


def _variables(atoms: Sequence) -> list:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _read_by(equations: list) -> list:
    return _variables([atom for equation in equations for atom in equation.invars])


def _length(equation: Any) -> int:
    if equation.primitive.name not in jaxprs.CONTROL:
        return 1
    return sum(_length(inner) for body in jaxprs.bodies(equation) for inner in body.eqns)


def _pieces(equations: list) -> Iterator[tuple[int, list]]:
    """Each stage's kind and equations, with long stages cut up."""
    for number, stage in enumerate(_stages(equations)):
        piece: list = []
        left = _MOST_EQUATIONS
        for equation in stage:
            if piece and _length(equation) > left:
                yield number % 3, piece
                piece, left = [], _MOST_EQUATIONS
            piece.append(equation)
            left -= _length(equation)
        yield number % 3, piece


def _kinds_for(equation: Any) -> tuple[int, ...]:
    if not fits(equation):
        return (_XLA,)
    if largest_tile([equation]) > _LARGEST_NARROW:
        return (_WIDE,)
    name, turns = equation.primitive.name, equation.params.get("length", 0)
    return (_NARROW,) if name == "while" or turns > _LONGEST_WIDE_SCAN else (_WIDE, _NARROW)


def _stages(equations: list) -> list[list]:
    """Each equation as early as it can go. The three kinds of stage take turns."""
    made_in: dict[Any, int] = {}
    stages: list[list] = []
    for equation in equations:
        number = max((made_in.get(name, 0) for name in _read_by([equation])), default=0)
        number += min((kind - number) % 3 for kind in _kinds_for(equation))
        made_in.update(dict.fromkeys(equation.outvars, number))
        stages += [[] for _ in range(number + 1 - len(stages))]
        stages[number].append(equation)
    return stages
