"""The input's rows with their clusters, as a CSV file that is safe to open in a spreadsheet."""

import csv
import heapq
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pkjax.cli.selection import Selection
from pkjax.data.io.reading import unique_names

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
_HARMLESS = re.compile(r"[-+]+[$€£]?[\d.,' \xa0\u202f]*([eE][-+]?\d+)?[%€]?")


def write_rows(
    path: Path,
    selection: Selection,
    labels: np.ndarray,
    certainty: np.ndarray,
    classes: Sequence[Any] = (),
) -> None:
    """Write every row read. One that was not fitted has no cluster and no certainty.

    `classes` has each cluster's known class, or `None`.
    """
    table = selection.table
    # Whoever saved a file with semicolons has a spreadsheet that expects them.
    delimiter = ";" if table.delimiter == ";" else ","
    commas = delimiter == ";" and any(column.decimal == "," for column in table.columns)
    added = np.full((3, len(selection.fitted)), "", object)
    added[0, selection.fitted] = labels.tolist()
    added[1, selection.fitted] = [
        f"{p:.4f}".replace(".", "," if commas else ".") for p in certainty.tolist()
    ]
    titles = ["cluster", "certainty"]
    if "known" in selection.annotating:
        titles.append("cluster name")
        words = as_text("(new)" if name is None else str(name) for name in classes)
        added[2, selection.fitted] = np.array(words, object)[labels]
    names = unique_names([*(column.name for column in table.columns), *titles])
    given = [as_text(column.cells) for column in table.columns]
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    plain = all("".join(cells).isascii() for cells in (names, *given))
    with path.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(as_text(names))
        rows = zip(
            table.lines.tolist(), zip(*given, *added[: len(titles)], strict=True), strict=True
        )
        empty = ((line, ("",) * len(names)) for line in table.empty_lines)
        writer.writerows(row for _, row in heapq.merge(rows, empty))


def as_text(cells: Iterable[str]) -> list[str]:
    """The cells, with an apostrophe before any that a spreadsheet would run as a formula."""
    return [
        f"'{cell}" if _FORMULA.match(cell) and not _HARMLESS.fullmatch(cell.strip(" ")) else cell
        for cell in cells
    ]
