"""Where a table begins: its header, if it has one, below any title."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from pkjax.cli.table.cells import is_failed_number, tidy
from pkjax.cli.table.delimited import SPACES
from pkjax.cli.table.grid import Grid, usual_width
from pkjax.cli.table.numbers import spelling, spelling_of
from pkjax.kinds.marks import MISSING_NUMBER_MARKS, shapes

_SAMPLE_ROWS = 200
_YEAR = re.compile(r"(18|19|20)\d\d")
_UNIT = re.compile(
    r"""(?x) [(\[].*[)\]] | [-%$€£] | °\w? | \w{1,4}/\w{1,4} | [kcmµμn]?[mgsLl][23²³]? | (?i:
    units? | [kM]?(Hz|Pa|W|J|V) | [KN] | deg\w* | h | min | sec | days? | years? | yrs? | pcs | ft
    | in | lbs? | ppm | count | usd | eur | gbp )"""
)


@dataclass(frozen=True)
class _Row:
    """One of the first rows, with the places of its cells of each sort."""

    index: int
    cells: list[str]
    comment: bool
    filled: set[int]
    numbers: set[int]
    words: set[int]

    @property
    def is_detail(self) -> bool:
        """Whether it reads as 'Exported:, 2024'."""
        return self.cells[0].endswith(":") and len(self.filled) <= 2


def header_cells(grid: Grid, index: int) -> list[str]:
    """A row's cells, without the mark that makes a header a comment."""
    cells = grid.row(index)
    if grid.delimiter == SPACES and cells[0] == "#":
        return cells[1:] or [""]
    return [cells[0].removeprefix("# "), *cells[1:]]


def _describe(grid: Grid, index: int, missing_marks: frozenset[str]) -> _Row:
    given = header_cells(grid, index)
    cells = tidy(given)
    forms = shapes(cells)
    filled = {place for place, cell in enumerate(cells) if cell}
    numbers = {
        place for place in filled if spelling(forms[place]) or is_failed_number(cells[place])
    }
    words = {place for place in filled - numbers if cells[place].casefold() not in missing_marks}
    return _Row(index, cells, given != grid.row(index), filled, numbers, words)


def _units(cells: list[str]) -> set[str]:
    return {how.unit if (how := spelling_of(cell)) else "" for cell in cells}


class Head:
    """The first rows of a grid, and what most of them hold in each column."""

    def __init__(self, grid: Grid, missing_marks: frozenset[str]) -> None:
        self._grid = grid
        marks = MISSING_NUMBER_MARKS | missing_marks
        self._rows = [_describe(grid, i, marks) for i in range(min(len(grid), _SAMPLE_ROWS))]
        # The later half is data even under a long preamble.
        self._body = body = self._rows[len(self._rows) // 2 :]
        numbers = Counter(place for row in body for place in row.numbers)
        words = Counter(place for row in body for place in row.words)
        self._numeric = {place for place, count in numbers.items() if count >= words[place]}
        self._used = set().union(*(row.filled for row in body))
        self.width = usual_width(row.cells for row in body)

    def find(self) -> tuple[int | None, int]:
        """The header's row, if there is one, and the first row below the title and header."""
        header = self._header_over_numbers() if self._numeric else self._header_over_words()
        if header is not None:
            return header.index, header.index + 1
        return None, next((row.index for row in self._rows if not self._is_title(row)), 0)

    @property
    def has_numbers(self) -> bool:
        return bool(self._numeric)

    def is_units(self, index: int) -> bool:
        """Whether a row gives units, such as (mm) or km/s, where the columns hold numbers."""
        if index >= len(self._rows):
            return False
        row = self._rows[index]
        units = [row.cells[place] for place in row.filled & self._numeric]
        return bool(row.words & self._numeric) and all(map(_UNIT.fullmatch, units))

    def _is_title(self, row: _Row) -> bool:
        if row.comment or row.is_detail:
            return True
        if self._grid.delimiter == SPACES and len(row.cells) != self.width:
            return bool(row.words)
        return len(self._used) > 1 and row.filled == row.words and len(row.filled) == 1

    def _is_data(self, row: _Row) -> bool:
        numbers, words = row.numbers & self._numeric, row.words & self._numeric
        return not self._is_title(row) and len(numbers) >= len(words) and not self._names(row)

    def _names(self, row: _Row) -> bool:
        """Whether a row could name the columns."""
        if self._grid.delimiter == SPACES and not 0 <= self.width - len(row.cells) <= 1:
            return False
        wide = (
            len(row.filled) > 1 or row.filled >= self._used - {0} != set() or len(self._used) == 1
        )
        numbers, words = row.numbers & self._numeric, row.words & self._numeric
        return wide and not row.is_detail and (len(words) > len(numbers) or not self._numeric)

    def _header_over_numbers(self) -> _Row | None:
        first = next((row for row in self._rows if self._is_data(row)), self._rows[-1])
        if (header := self._header_below_details()) is not None:
            return header
        above = self._rows[: first.index + 1]
        candidates = [row for row in above if self._names(row)]
        if len(candidates) > 1 and self.is_units(candidates[-1].index):
            candidates.pop()
        if not candidates:
            return first if self._has_numbers_for_names(first) else None
        if len(self._used) == 1:
            return self._header_of_one_column(candidates)
        # Group names have gaps or repeats. Of two full rows, the lower may be faulty data.
        most = max(map(self._distinct, candidates))
        full = [row for row in candidates if self._distinct(row) == most]
        return next((row for row in full if not self._ends_block(row)), full[-1])

    def _header_of_one_column(self, candidates: list[_Row]) -> _Row:
        """The last, unless it stands right under a likelier name and so is a faulty first cell."""
        if len(candidates) == 1 or self._ends_block(candidates[-2]):
            return candidates[-1]
        upper, lower = candidates[-2:]
        is_title = " " in "".join(upper.cells)
        has_number = re.search(r"(^|\W)\d", "".join(lower.cells))
        return lower if is_title and not has_number else upper

    def _header_below_details(self) -> _Row | None:
        """A full row of names under lines such as 'Rows, 82', which pass for data."""
        for above, row in pairwise(self._rows[: len(self._rows) // 2 + 1]):
            if len(above.filled) > 2 or 0 not in above.words:
                break
            apart = len(self._used) > 2 or (len(self._used) == 2 and self._ends_block(above))
            if apart and self._names(row) and self._distinct(row) == len(self._used):
                return None if self.is_units(row.index) else row
        return None

    def _header_over_words(self) -> _Row | None:
        """With no numbers to go by: the first full row, unless its cells come again below."""
        first = next((row for row in self._rows if not self._is_title(row)), self._rows[0])
        below = self._rows[first.index + 1 :]
        again = {
            p for row in below for p in first.filled if row.cells[p : p + 1] == [first.cells[p]]
        }
        return first if first.words and len(again) <= len(first.filled) / 2 else None

    def _has_numbers_for_names(self, row: _Row) -> bool:
        """Whether the names are like 1990, 2000 or 24h, 48h or 0, 1, unlike the cells below."""
        names = [row.cells[place] for place in sorted(row.numbers)]
        below = [other.cells[p] for other in self._body for p in other.numbers & row.numbers]
        if len(names) < 2 or row in self._body:
            return False
        if not all(name.isdecimal() for name in names):
            return not _units(names) & (_units(below) | {""})
        steps = {int(b) - int(a) for a, b in pairwise(names)}
        if all(map(_YEAR.fullmatch, names)):
            return min(steps) > 0 and sum(bool(_YEAR.fullmatch(c)) for c in below) < len(below) / 4
        whole = sum(cell.lstrip("-").isdecimal() for cell in below) > len(below) / 4
        return names[0] in ("0", "1") and steps == {1} and not whole

    def _distinct(self, row: _Row) -> int:
        return len({row.cells[place] for place in row.filled & self._used})

    def _ends_block(self, row: _Row) -> bool:
        """Whether a blank line follows, or the row is a comment."""
        lines = self._grid.lines[row.index :][:2]
        return row.comment or lines[-1] > lines[0] + 1
