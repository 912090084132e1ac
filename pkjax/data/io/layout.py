"""Which rows of a grid are data, and what its columns are called."""

import re
from dataclasses import dataclass
from itertools import pairwise, takewhile

import numpy as np

from pkjax._wording import counted, on_lines, quoted
from pkjax.data.io.cells import printable, tidy
from pkjax.data.io.comments import comment_mark
from pkjax.data.io.delimited import SPACES
from pkjax.data.io.grid import Grid
from pkjax.data.io.head import Head, header_cells
from pkjax.data.io.header import Start, find_start
from pkjax.data.io.limits import check_size
from pkjax.data.io.numbers import spelling_of
from pkjax.data.io.options import ReadOptions
from pkjax.data.marks import MISSING_NUMBER_MARKS

_TOTAL = re.compile(
    r"(?i)((grand |sub-?)?total[es]?|sum|summe|gesamt|somme|totaal|mean|average|合計|合计|итого):?"
)
_MOST_FOOTER_ROWS = 10
_MOST_UNIT_ROWS = 3
_FAR = 100  # blank lines, after which a lone cell is no part of the table


@dataclass(frozen=True)
class FileLayout:
    names: list[str]  # empty where the file gives none
    columns: list[np.ndarray]  # the cells as given
    lines: np.ndarray
    has_header: bool = True
    nominal: frozenset[int] = frozenset()  # the columns that are declared to hold categories
    empty_lines: tuple[int, ...] = ()


def find_layout(grid: Grid, options: ReadOptions, notes: list[str]) -> FileLayout:
    """Part the data from what surrounds it. Every row passed over is named in `notes`."""
    head = Head(grid, frozenset(options.missing_marks))
    header, start, doubt = (
        find_start(head) if options.header is None else _given_header(grid, options.header)
    )
    names = [""] * head.width if header is None else header_cells(grid, header)
    skipped = {"above the table": np.arange(start if header is None else header)}
    if header is not None:
        below = map(head.row, range(start, len(grid))[:_MOST_UNIT_ROWS])
        start += len(list(takewhile(head.describes_columns, below)))
        skipped["as units"] = np.arange(header + 1, start)
    rows = np.arange(start, len(grid))
    skipped["as comments or repeats of the header"] = asides = _asides(grid, head, rows, header)
    rows = np.setdiff1d(rows, asides, assume_unique=True)
    end = _end_of_data(grid, rows)
    rows, skipped["below the table"] = rows[:end], rows[end:]
    if not len(rows):
        raise ValueError("The input has no rows of data. If it has no header, give --no-header.")
    if _has_row_names(grid, rows, len(names)):
        names = ["", *names]
    _check_widths(grid, rows, len(names))
    for why, indices in skipped.items():
        if len(indices):
            text = quoted(" ".join(grid.row(int(indices[0]))).strip())
            notes.append(f"Skipped {on_lines(grid.lines[indices].tolist())} {why}: {text}.")
    if options.header is None:
        notes += _header_doubts(grid, header, start, doubt)
    columns = [grid.column(place, rows) for place in range(len(names))]
    if empty := _empty_rows(grid, rows, len(names), options.skip_lines):
        notes.append(f"No cell has a value on {on_lines(empty)}. Such a row gets no cluster.")
    names = [printable(name) for name in names]
    return FileLayout(names, columns, grid.lines[rows], header is not None, empty_lines=(*empty,))


def _empty_rows(grid: Grid, rows: np.ndarray, width: int, skipped: frozenset[int]) -> list[int]:
    """The lines of the table's rows that have no value, which are owed a line of output.

    A line with nothing on it is such a row only in a single column, where it is not just spacing.
    """
    lines = grid.lines[rows]
    above = grid.lines[rows[0] - 1] if rows[0] else 0
    if grid.delimiter is None:  # a workbook gives only the rows that hold something
        near = grid.lines[max(rows[0] - 1, 0) : rows[-1] + 1].tolist()
        gaps = (range(a + 1, b) for a, b in pairwise(near) if b - a <= _FAR)
        return [line for gap in gaps for line in gap if line not in skipped]
    is_last = rows[-1] == len(grid) - 1
    has_bare_gaps = width == 1 and (np.diff(lines) == 1).any()
    return [
        line
        for line, cells in grid.blanks.items()
        if (cells >= width and above < line and (is_last or line < lines[-1]))
        or (has_bare_gaps and (above or lines[0]) < line < lines[-1])
    ]


def _header_doubts(grid: Grid, header: int | None, start: int, doubt: str) -> list[str]:
    if header is None:
        is_below_comment = start and comment_mark(grid.row(start - 1)[0])
        line = grid.lines[start - 1 if is_below_comment else start]
        return [f"Found no header. If line {line} is one, give --header {line}."]
    if not doubt and not header:
        return []
    took = f"Took line {grid.lines[header]} for the header{doubt and ', '}{doubt}."
    return [f"{took} If that is wrong, give --header or --no-header."]


def _given_header(grid: Grid, line: int) -> Start:
    if line == 0:
        return Start(None, 0)
    if line not in grid.lines:
        raise ValueError(f"--header {line}: that line is blank, skipped or past the end.")
    index = int(np.searchsorted(grid.lines, line))
    return Start(index, index + 1)


def _asides(grid: Grid, head: Head, rows: np.ndarray, header: int | None) -> np.ndarray:
    """Comments among the data, and the header again where files were joined."""
    first = grid.column(0, rows)
    aside = np.zeros(len(rows), bool)
    marked = [
        place
        for place, cell in enumerate(first)
        if cell[:1] in ("#", "%", "/") and comment_mark(cell)
    ]
    if len(marked) < len(rows):  # or else the mark is part of the data, as in #12
        aside[marked] = [head.is_comment(head.row(rows[place])) for place in marked]
    if header is not None and not any(map(spelling_of, names := grid.row(header))):
        # Above one column of words, a name that recurs is one of its categories.
        lone_word = len(names) == 1 and not any(map(spelling_of, first[:100]))
        for place in np.flatnonzero((first == names[0]) & (not lone_word)):
            aside[place] |= grid.row(rows[place]) == names
    return rows[aside]


def _end_of_data(grid: Grid, rows: np.ndarray) -> int:
    """How many of `rows` come before the totals and footnotes."""
    end = len(rows)
    for far in (np.flatnonzero(np.diff(grid.lines[rows]) > _FAR)[::-1] + 1).tolist():
        below = rows[far:end]
        if len(below) > min(far, _MOST_FOOTER_ROWS) or not all(_is_lone(grid, i) for i in below):
            break
        if rows[far] == rows[far - 1] + 1:  # the gap is blank, and no run of comments
            end = far
    rows = rows[:end]
    while end > max(len(rows) - _MOST_FOOTER_ROWS, 2) and _is_footer(grid, rows, end - 1):
        end -= 1
    return end


def _is_lone(grid: Grid, index: int) -> bool:
    return sum(map(bool, tidy(grid.row(index)))) == 1


def _is_footer(grid: Grid, rows: np.ndarray, place: int) -> bool:
    cells = tidy(grid.row(rows[place]))
    filled = [cell for cell in cells if cell]
    if not filled or spelling_of(filled[0]) or filled[0].casefold() in MISSING_NUMBER_MARKS:
        return False
    if _TOTAL.fullmatch(filled[0]):  # unless it is a category, which would have come before
        return filled[0] not in tidy(grid.column(cells.index(filled[0]), rows[:place]))
    # A footnote is a phrase on its own. One word might be a mistyped number, to be refused.
    usual = sum(map(bool, tidy(grid.row(rows[place // 2]))))
    if grid.delimiter == SPACES:
        return len(filled) != usual and sum(not spelling_of(c) for c in filled) > len(filled) / 2
    first_is_number = spelling_of(grid.row(rows[place // 2])[0]) is not None
    is_note = re.match(r"[*†(]|[^\W\d][\w ]*: ", filled[0]) is not None
    is_phrase = first_is_number and len(filled[0].split()) > 2
    return len(filled) == 1 and (usual > 1 or first_is_number) and (is_note or is_phrase)


def _has_row_names(grid: Grid, rows: np.ndarray, width: int) -> bool:
    """Whether each row begins with a name that the header leaves out, as R writes tables."""
    if grid.delimiter not in (SPACES, "\t") or (grid.widths[rows] != width + 1).any():
        return False
    return any(grid.column(width, rows)) and len(set(grid.column(0, rows))) == len(rows)


def _check_widths(grid: Grid, rows: np.ndarray, width: int) -> None:
    """Refuse a row whose cells cannot be told to their columns."""
    check_size("cells", width * len(rows))
    widths = grid.widths[rows]
    faulty = widths < width if grid.delimiter == SPACES else np.zeros(len(rows), bool)
    for place in range(width, widths.max()):
        longer = np.flatnonzero(widths > place)
        faulty[longer] |= np.array(tidy(grid.column(place, rows[longer])), object) != ""
    if faulty.any():
        index = rows[faulty.argmax()]
        line, text = grid.lines[index], (grid.delimiter or " ").join(grid.row(index))
        raise ValueError(
            f"Line {line}, {quoted(text)}, has {counted(grid.widths[index], 'cell')} where the "
            f"table has {width}. Mend it, or give --delimiter, --header or --skip-lines {line}."
        )
