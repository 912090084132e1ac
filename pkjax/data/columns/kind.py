"""All that a column may be taken for."""

from enum import StrEnum
from typing import NamedTuple


class Kind(StrEnum):
    MEASUREMENT = "measurement"
    AMOUNT = "amount"
    COUNT = "count"
    RATING = "rating"
    CATEGORY = "category"
    ANGLE = "angle"
    # Each of these is also the reason to leave the column out.
    IDENTIFIER = "identifiers"
    DATE = "dates or times"
    TEXT = "free text"
    CONSTANT = "one value throughout"
    EMPTY = "no values"

    @property
    def can_be_fitted(self) -> bool:
        return self in FITTED

    @classmethod
    def named(cls, name: object) -> "Kind | None":
        """The kind of that name, in the singular or the plural, if a user may ask for it."""
        word = str(name).strip().casefold()
        word = {"categories": "category", "categorical": "category"}.get(word, word)
        return next((kind for kind in FITTED if word in (kind, f"{kind}s")), None)


FITTED = (Kind.MEASUREMENT, Kind.AMOUNT, Kind.COUNT, Kind.RATING, Kind.CATEGORY, Kind.ANGLE)
PERSONAL = (Kind.IDENTIFIER, Kind.DATE, Kind.TEXT)  # no note may show a cell of such a column


class Numbers(NamedTuple):
    """What a column that is fitted holds.

    Attributes:
        step: that to which a measurement or an amount is rounded, or zero for none.
        grids: the coarser steps of some of its cells, each with the least size of such a value.
        masses: the values that many cells hold exactly. The kind is that of the other cells.
    """

    kind: Kind
    step: float = 0.0
    grids: tuple[tuple[float, float], ...] = ()
    masses: tuple[float, ...] = ()

    def __str__(self) -> str:
        if self.grids:
            return f"{self.kind} to the nearest {self.grids[0][0]:.3g}, or finer"
        return f"{self.kind} to the nearest {self.step:.3g}" if self.step else str(self.kind)
