"""The first rows of a grid, and which of them are shaped like data, titles, comments or units."""

from collections import Counter
from dataclasses import dataclass

from pkjax.data.io.cells import is_failed_number, tidy
from pkjax.data.io.comments import comment_mark, is_plain_comment
from pkjax.data.io.delimited import SPACES
from pkjax.data.io.grid import Grid, usual_width
from pkjax.data.io.headings import are_field_formats, is_unit
from pkjax.data.io.numbers import spelling
from pkjax.data.marks import MISSING_NUMBER_MARKS, is_date, shapes

_SAMPLE_ROWS = 200
_SAMPLE_COMMENTS = 4  # of those that open a file, the last few may name the columns


@dataclass(frozen=True)
class Row:
    """One row, with the places of its cells of each sort."""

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

    @property
    def is_pair(self) -> bool:
        """Whether it could be a key and its value, as 'Rows, 82' is."""
        return len(self.filled) <= 2 and 0 in self.words

    @property
    def has_phrases(self) -> bool:
        return any(" " in cell for cell in self.cells)


def header_cells(grid: Grid, index: int) -> list[str]:
    """A row's cells, without the mark that makes a header a comment."""
    cells = grid.row(index)
    first = cells[0].strip()
    mark = comment_mark(first) if is_plain_comment(first) else ""
    if mark and grid.delimiter == SPACES:
        return cells[1:] or [""]
    # '% fat' is a name unless it follows comments, and so is a lone '#' over row numbers.
    is_name = mark == "%" and not (index and comment_mark(grid.row(index - 1)[0]))
    if not mark or is_name or first == mark:
        return cells
    return [first.removeprefix(mark).strip(), *cells[1:]]


class Head:
    """The first rows of a grid, and what most of them hold in each column.

    Attributes:
        rows: the first rows, but of many opening comments only the last few.
        body: those that are surely data.
        numeric: the places where the body holds numbers.
        used: the places where it holds anything.
        width: the usual number of cells in its rows.
    """

    def __init__(self, grid: Grid, missing_marks: frozenset[str]) -> None:
        self.grid = grid
        self._marks = MISSING_NUMBER_MARKS | missing_marks
        self._opening = next((i for i in range(len(grid)) if not comment_mark(grid.row(i)[0])), 0)
        start = max(self._opening - _SAMPLE_COMMENTS, 0)
        self.rows = [self.row(index) for index in range(start, len(grid))[:_SAMPLE_ROWS]]
        rows = [row for row in self.rows if not row.comment]
        rows = rows if len(rows) > 1 or self._opening else self.rows  # as when all begin '# 1'
        # The later half is data even under a long preamble.
        self.body = body = rows[len(rows) // 2 :]
        numbers = Counter(place for row in body for place in row.numbers)
        words = Counter(place for row in body for place in row.words)
        self.numeric = {place for place, count in numbers.items() if count >= words[place]}
        self.used = set().union(*(row.filled for row in body))
        self.width = usual_width(row.cells for row in body)

    def row(self, index: int) -> Row:
        cells = tidy(header_cells(self.grid, index))
        forms = shapes(cells)
        filled = {place for place, cell in enumerate(cells) if cell}
        numbers = {p for p in filled if spelling(forms[p]) or is_failed_number(cells[p])}
        words = {p for p in filled - numbers if cells[p].casefold() not in self._marks}
        comment = index < self._opening or is_plain_comment(self.grid.row(index)[0])
        return Row(index, cells, comment, filled, numbers, words)

    def is_comment(self, row: Row) -> bool:
        """Whether a row that begins with a comment's mark is one, and no data such as '#12'."""
        given = self.grid.row(row.index)
        is_plain = is_plain_comment(given[0])
        if 0 in self.numeric or (is_plain and self.grid.delimiter == SPACES):
            return True
        if row.numbers & self.numeric:
            return len(given) != self.width and is_plain
        if row.words & self.numeric or len(row.filled) == 1 < len(self.used):
            return True
        return (is_plain or row.index < self._opening) and not self.body[-1].comment

    def is_title(self, row: Row) -> bool:
        if (row.comment and self.is_comment(row)) or row.is_detail:
            return True
        if self.grid.delimiter == SPACES and len(row.cells) != self.width:
            return bool(row.words)
        return len(self.used) > 1 and row.filled == row.words and len(row.filled) == 1

    def is_foreign(self, row: Row) -> bool:
        """Whether a row is not shaped like the table's, as 'Rows, 82' is not."""
        if max(row.filled, default=0) > self.width:
            return True
        return row.is_pair and (0 in self.numeric or len(self.used) > 2)

    def has_known_units(self, row: Row) -> bool:
        """Whether a row gives units, such as (mm) or km/s, where the columns hold numbers."""
        cells = [row.cells[place] for place in row.filled & self.numeric]
        needed = len(cells) if row.numbers & self.numeric else len(cells) / 2
        return bool(row.words & self.numeric) and sum(map(is_unit, cells)) >= needed

    def describes_columns(self, row: Row) -> bool:
        """Whether the row below a header gives units, or says more about the columns."""
        first = self.grid.row(row.index)[0].strip()
        if (comment_mark(first) and first != "%") or row.index == len(self.grid) - 1:
            return False
        if self.has_known_units(row) or are_field_formats(row.cells):
            return True
        # Words that are no known units could be faulty data, but hardly with no number beside.
        others = {row.cells[place] for place in row.filled - self.numeric}
        is_record = any(others & set(below.cells) for below in self.body if below.index > row.index)
        numbers = {row.cells[place] for place in row.numbers} - {"1"}  # the unit of a ratio
        if numbers or is_record or any(map(is_date, shapes(others))):
            return False
        return len(self.numeric) > 1 and bool(row.words & self.numeric)

    def distinct(self, row: Row) -> int:
        """How many different cells a row has over the table's columns."""
        return len({row.cells[place] for place in row.filled & self.used})

    def ends_block(self, row: Row) -> bool:
        """Whether a blank line follows, or the row is a comment."""
        lines = self.grid.lines[row.index :][:2]
        breaks = "".join(self.grid.row(row.index)).count("\n") if self.grid.delimiter else 0
        return row.comment or lines[-1] > lines[0] + 1 + breaks
