"""Numbers as people write them: 1,234.5 and 1.234,5 and (12) and 3 750 g."""

import re
from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pkjax.data.io.cells import tidy
from pkjax.data.marks import MISSING_NUMBER_MARKS, shapes

_NUMBER = re.compile(
    r"""(?x) (?P<open>\()? (?P<sign>[-+])? \ ? (?P<currency>[$€£¥₹])? \ ? (?P<late_sign>[-+])?
    (?P<digits> [9.,] ([9.,' ]*[9.])? ) (?P<exponent>[eE][-+]?9+)? (?P<last_sign>-)?
    \ ? (?P<unit> [%‰$€£¥₹℃] | °[CF]? | [^\W\d_]{1,8} (/[^\W\d_]{1,8})? )? (?P<close>\))?"""
)
_DIGITS = {
    ".": re.compile(r"(9*|9{1,3}([,' ])999(\2(999))*|99?(,99)+,999)(\.9*)?"),
    ",": re.compile(r"(9*|9{1,3}([.' ])999(\2(999))*)(,9+)?"),
}


class Spelling(NamedTuple):
    """How the numbers of one shape are written."""

    negative: bool
    unit: str
    decimals: str  # the decimal marks under which it is a number
    doubt: str  # the mark in 1,234 or 1.234, whose value depends on the decimal mark


@lru_cache(maxsize=4096)
def spelling(shape: str) -> Spelling | None:
    """The spelling of a cell's shape, or None if it is no number."""
    match = _NUMBER.fullmatch(shape) if len(shape) < 400 else None
    if match is None or "9" not in match["digits"] or bool(match["open"]) != bool(match["close"]):
        return None
    digits = match["digits"]
    signs = [match[name] for name in ("open", "sign", "late_sign", "last_sign") if match[name]]
    units = [match[name] for name in ("currency", "unit") if match[name]]
    decimals = "".join(mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits))
    doubt = digits.strip("9") if decimals == ".," and digits.strip("9") in (".", ",") else ""
    if doubt and match["exponent"]:
        decimals, doubt = doubt, ""
    if not decimals or len(signs) > 1 or len(units) > 1 or units in (["e"], ["E"]):
        return None
    return Spelling(signs in (["-"], ["("]), "".join(units), decimals, doubt)


def spelling_of(cell: str) -> Spelling | None:
    return spelling(shapes(tidy([cell]))[0])


class ParsedNumbers:
    """A column's tidy cells, sorted into numbers, missing ones and strays."""

    def __init__(self, cells: list[str], missing_marks: Collection[str]) -> None:
        if missing_marks:
            cells = ["" if cell.casefold() in missing_marks else cell for cell in cells]
        self.cells = cells
        self._shapes = shapes(cells)
        self.shape_counts = Counter(self._shapes)
        blank = {shape for shape in self.shape_counts if shape.casefold() in MISSING_NUMBER_MARKS}
        found = {shape: how for shape in self.shape_counts if (how := spelling(shape))}
        units: Counter[str] = Counter()
        for shape, how in found.items():
            units[how.unit] += self.shape_counts[shape]
        # One unit a column: 3 kg among grams must not pass for 3.
        self.unit = max(units, key=units.__getitem__, default="")
        self._spellings = {shape: how for shape, how in found.items() if how.unit == self.unit}
        self.missing = self._having(blank)
        self.readable = self._having(self._spellings)
        self.stray = ~self.missing & ~self.readable

    def _having(self, wanted: Collection[str]) -> np.ndarray:
        if len(wanted) in (0, len(self.shape_counts)):
            return np.full(len(self.cells), bool(wanted))
        return np.fromiter(map(wanted.__contains__, self._shapes), bool, len(self.cells))

    def without_values_of(self, marks: Collection[str], decimal: str) -> "ParsedNumbers":
        """With -999.0 missing too, if -999 is among `marks`."""
        codes = [ParsedNumbers([mark], ()) for mark in marks]
        unwanted = [code.values(code.shown_decimal() or decimal)[0] for code in codes]
        if np.isnan(unwanted).all():
            return self
        equal = np.isin(self.values(decimal), unwanted)
        return ParsedNumbers(np.where(equal, "", np.array(self.cells, object)).tolist(), ())

    def shown_decimal(self) -> str | None:
        """The decimal mark that most of the telling cells show, if any cell tells."""
        votes: Counter[str] = Counter()
        for shape, how in self._spellings.items():
            if len(how.decimals) == 1:
                votes[how.decimals] += self.shape_counts[shape]
        return max(votes, key=votes.__getitem__, default=None)

    def first_doubt(self) -> tuple[int, str] | None:
        """The row and mark of the first cell such as 1,234."""
        for shape, how in self._spellings.items():
            if how.doubt:
                return self._shapes.index(shape), how.doubt
        return None

    def has_bare_hundreds(self) -> bool:
        """Whether a cell such as 850 hints that 1.234 beside it is over a thousand."""
        return "999" in self.shape_counts

    def values(self, decimal: str) -> np.ndarray:
        """The numbers, with NaN for every cell that is none under this decimal mark."""
        spellings = {
            shape: how for shape, how in self._spellings.items() if decimal in how.decimals
        }
        valid = self._having(spellings)
        values = np.full(len(self.cells), np.nan)
        if valid.any():
            text = "\0".join(np.array(self.cells, object)[valid])
            if self.unit:
                text = text.replace(self.unit, "")
            plain = str.maketrans(decimal, ".", ".,' ()".replace(decimal, ""))
            values[valid] = [float(cell.strip("+-")) for cell in text.translate(plain).split("\0")]
            values[self._having({shape for shape, how in spellings.items() if how.negative})] *= -1
        return values
