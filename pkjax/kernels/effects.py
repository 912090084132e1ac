"""What a move needs, and what it leaves stale, so that a sampler in the wrong order is refused."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any, Literal, NamedTuple, TypeVar

Part = Literal["masses", "params"]
Marked = TypeVar("Marked")

BOTH: tuple[Part, ...] = ("masses", "params")


class Effects(NamedTuple):
    """A move that integrates a part of the state out leaves it stale, until another renews it.

    Attributes:
        takes_data: the move gets `Data`, with the cells' bounds, in place of the rows.
        binds: the move gets the model with its unknowns unbound, and binds them itself.
        pads: the move passes over rows whose label is `NO_SLOT`.
        heeds: which of "groups", "known" and "weights" the rows may have, for it to stay exact.
    """

    needs: tuple[Part, ...] = ()
    renews: tuple[Part, ...] = ()
    leaves_stale: tuple[Part, ...] = ()
    takes_data: bool = False
    binds: bool = False
    pads: bool = False
    heeds: tuple[str, ...] = ()


def effects(**declared: Any) -> Callable[[Marked], Marked]:
    """Declare the `Effects` of a move, or of a class of them."""

    def mark(move: Marked) -> Marked:
        move.effects = Effects(**declared)  # type: ignore[attr-defined]
        return move

    return mark


def effects_of(move: Any) -> Effects:
    """A move that declares nothing is trusted to know its place, and to leave nothing stale."""
    declared = getattr(move, "effects", None)
    return declared if isinstance(declared, Effects) else Effects(renews=BOTH)


def check_order(moves: Iterable[Any]) -> None:
    """Refuse a sweep in which a move needs what an earlier one has left stale."""
    stale: dict[Part, Any] = {}
    for move in moves:
        own = effects_of(move)
        for part in stale.keys() & own.needs:
            raise ValueError(
                f"The move {_name(move)} needs the {part}, which {_name(stale[part])} has left "
                "stale. Put a move that draws them afresh between the two."
            )
        stale = {part: cause for part, cause in stale.items() if part not in own.renews}
        stale |= dict.fromkeys(own.leaves_stale, move)


def check_heeded(moves: Iterable[Any], given: Iterable[str]) -> None:
    """Refuse a sweep in which a move would pass over the rows' groups, known labels or weights."""
    for name, move in product(given, moves):
        if name not in effects_of(move).heeds:
            raise ValueError(
                f"This sampler cannot take {name}=, since its move {_name(move)} would ignore it. "
                "Use sampler='hybrid', or if the move is yours and does respect it, mark it with "
                f"@pkjax.kernels.effects.effects(heeds=[{name!r}])."
            )


def _name(move: Any) -> str:
    return getattr(move, "__name__", type(move).__name__)
