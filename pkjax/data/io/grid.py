"""Cells as they stand in a file, before anything is made of them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pkjax.data.io.limits import check_size


def usual_width(rows: Iterable[Sequence[str]]) -> int:
    """The commonest length of the rows; of two, the greater, since cells go missing."""
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank, end to end, since a title may be wider than the table."""

    cells: np.ndarray
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray  # where each row begins, counted from 1 as an editor does
    delimiter: str | None  # None for a workbook
    blanks: dict[int, int]  # the number of cells on each blank line of a text

    @classmethod
    def collect(
        cls, rows: Iterable[tuple[int, Sequence[str]]], delimiter: str | None, skip: frozenset[int]
    ) -> Self:
        cells: list[str] = []
        widths, lines, blanks = [], [], {}
        for line, row in rows:
            if line in skip:
                continue
            if not "".join(row).strip():
                blanks[line] = len(row)
            else:
                cells += row
                widths.append(len(row))
                lines.append(line)
        if not lines:
            raise ValueError("The input is empty.")
        check_size("columns", max(widths))
        starts = np.cumsum([0, *widths[:-1]])
        arrays = np.array(cells, object), starts, np.array(widths), np.array(lines)
        return cls(*arrays, delimiter, blanks)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        return self.cells[self.starts[index] :][: self.widths[index]].tolist()

    def column(self, index: int, rows: np.ndarray) -> np.ndarray:
        """One cell of each of `rows`; empty where the row is too short."""
        cells = self.cells.take(self.starts[rows] + index, mode="clip")
        cells[self.widths[rows] <= index] = ""
        return cells
