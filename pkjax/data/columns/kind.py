"""All that a column may be taken for."""

from enum import StrEnum
from typing import NamedTuple


class Kind(StrEnum):
    MEASUREMENT = "measurement"
    AMOUNT = "amount"
    COUNT = "count"
    RATING = "rating"
    CATEGORY = "category"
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


FITTED = (Kind.MEASUREMENT, Kind.AMOUNT, Kind.COUNT, Kind.RATING, Kind.CATEGORY)
PERSONAL = (Kind.IDENTIFIER, Kind.DATE, Kind.TEXT)  # no note may show a cell of such a column


class Numbers(NamedTuple):
    """A column's kind, and for a measurement or an amount its step, which is zero for none."""

    kind: Kind
    step: float = 0.0

    def __str__(self) -> str:
        return f"{self.kind} to the nearest {self.step:.3g}" if self.step else str(self.kind)
