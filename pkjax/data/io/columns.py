"""A column's values: numbers under the right decimal mark, or categories."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pkjax._wording import quoted
from pkjax.data.io.cells import is_infinite, printable
from pkjax.data.io.numbers import ParsedNumbers
from pkjax.data.marks import MISSING_MARKS, holds_numbers

_MOST_SPELLINGS = 4000  # more are no categories, and need not be merged
_MOST_PREAMBLE = 10  # rows that may have passed for data above the true header


@dataclass(frozen=True)
class FileColumn:
    """One column. Its faults are raised only when its values are asked for."""

    name: str
    cells: np.ndarray  # as given
    lines: np.ndarray
    numbers: ParsedNumbers
    decimal: str | None  # None where the file does not settle it
    heading: str | None = None  # the name as given: empty if blank, None if there is no header
    is_nominal: bool = False  # the file declares it to hold categories
    signs: dict[int, str] = field(default_factory=dict)  # '<' or '>' by row, which `numbers` lacks

    def fault(self, row: int, what: str) -> ValueError:
        """An error that names a cell by its place and content."""
        return ValueError(
            f"Line {self.lines[row]} (data row {row + 1}), column {quoted(self.name)}: "
            f"{quoted(self.cells[row].strip())} {what}"
        )

    @cached_property
    def rough_values(self) -> np.ndarray:
        """The numbers, with NaN for faulty cells as for missing ones."""
        return self.numbers.values(self.decimal or ".")

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether the cells that are no numbers are mistakes, and not categories such as '3+'."""
        own = self.numbers
        return not self.is_nominal and holds_numbers(own.readable.sum(), own.stray.sum(), own.cells)

    @cached_property
    def parsed(self) -> np.ndarray:
        """The numbers, with the text of any faulty cell, or else the categories or the texts."""
        texts, values = self.numbers.cells, self.rough_values
        if self.holds_numbers:
            faulty = np.isnan(values) & ~self.numbers.missing
            if not (faulty.any() or self.signs):
                return values
            cells = np.where(faulty, np.array(texts, object), values)
            cells[[*self.signs]] = [f"{sign}{values[row]:.15g}" for row, sign in self.signs.items()]
            return cells
        if len(set(texts)) > _MOST_SPELLINGS:
            return np.array([None if t.casefold() in MISSING_MARKS else t for t in texts], object)
        return np.array([self.categories[text] for text in texts], object)

    def values(self) -> np.ndarray:
        """The numbers, with NaN for missing cells, or an error that names the first fault."""
        if self.decimal is None and (doubt := self.numbers.first_doubt()):
            row, mark = doubt
            fraction, thousands = ("comma", "point") if mark == "," else ("point", "comma")
            raise self.fault(
                row,
                f"is ambiguous. Give --decimal {fraction} if its {fraction} marks a fraction, "
                f"or --decimal {thousands} if it marks thousands.",
            )
        faulty = ~np.isfinite(self.rough_values) & ~self.numbers.missing
        if faulty.any():
            raise self._not_a_number(int(faulty.argmax()), int(faulty.sum()) - 1)
        return self.rough_values

    def _not_a_number(self, row: int, others: int) -> ValueError:
        cell = self.numbers.cells[row]
        if np.isinf(self.rough_values[row]) or is_infinite(cell):
            what = "a finite number"
        elif self.numbers.readable[row]:
            what = f"a number with --decimal {'comma' if self.decimal == ',' else 'point'}"
        else:
            what = f"a number in {self.numbers.unit}" if self.numbers.unit else "a number"
        more = f" ({others:,} more like it)" if others else ""
        line = self.lines[row]
        header = f", --header {line} if that line names the columns" if row < _MOST_PREAMBLE else ""
        return self.fault(
            row,
            f"is not {what}{more}. Mend it, or give --na {quoted(cell)} to count it as missing"
            f"{header}, or --skip-lines {line}.",
        )

    @cached_property
    def categories(self) -> dict[str, str | None]:
        """Each distinct cell's category: its commonest spelling, or None if it is missing."""
        first: dict[str, str] = {}
        categories: dict[str, str | None] = {}
        for cell, _ in Counter(self.numbers.cells).most_common():
            text = printable(cell)
            # Case tells short codes apart, such as the genotypes Aa and aa.
            is_word = len(text) > 3 or text.casefold() in ("yes", "no", "no.")
            key = text.casefold().removesuffix(".") if is_word else text
            missing = text.casefold() in MISSING_MARKS
            categories[cell] = None if missing else first.setdefault(key, text)
        return categories

    def labels(self) -> np.ndarray:
        """Each row's category, or None."""
        # As numbers, so that 12 and 12.0 are one category, unless a float would round long codes.
        if not self.numbers.stray.any() and not (abs(self.values()) >= 1e15).any():
            levels, index = np.unique(self.values(), return_inverse=True)
            names = [None if np.isnan(level) else f"{level:.15g}" for level in levels]
            return np.array(names, object)[index]
        return np.array([self.categories[cell] for cell in self.numbers.cells], object)


def choose_decimal(
    numbers: ParsedNumbers, elsewhere: set[str], delimiter: str | None
) -> str | None:
    """A column's decimal mark: by its cells, or the other columns', or the file's kind."""
    doubt = numbers.first_doubt()
    if (shown := numbers.shown_decimal()) or doubt is None:
        return shown or "."
    mark = doubt[1]
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    if delimiter == ",":
        return "."
    usual = "," if delimiter == ";" else "."
    return usual if mark == usual and not numbers.has_bare_hundreds() else None
