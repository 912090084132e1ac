"""How a move is best compiled. A hint changes the speed, and never the result."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Marked = TypeVar("Marked")


class Hints(NamedTuple):
    """Those of one move.

    Attributes:
        in_turn: on a CPU the chains take turns at the move, so a run need not vectorise them.
        ends_stage: the move is slow to compile, so a short run compiles the later ones apart.
        nests_loops: the move has loops of random length in a long loop, which a GPU may wait on.
    """

    in_turn: bool = False
    ends_stage: bool = False
    nests_loops: bool = False


def hints(**declared: bool) -> Callable[[Marked], Marked]:
    def mark(move: Marked) -> Marked:
        move.hints = Hints(**declared)  # type: ignore[attr-defined]
        return move

    return mark


def hints_of(move: Any) -> Hints:
    return getattr(move, "hints", Hints())
