"""Cells such as '<0.6' and '>100', which give only a bound.

Such a cell is encoded as the float next to its limit, on its own side. It then sorts and prints as
it should, and yet differs from a cell that holds the limit itself.
"""

import re

import numpy as np

from pkjax.data.table import Table

SIGN = re.compile(r"\s*(?:([<≤＜])|[>≥＞])=?\s*")

Limits = tuple[tuple[float, int], ...]  # each code, with -1 for "below" or 1 for "above"


def side_of(sign: re.Match[str]) -> int:
    return -1 if sign[1] else 1


def with_limits_encoded(table: Table) -> tuple[Table, dict[int, Limits]]:
    """The table with numbers for its censored cells, and those of each column that has any."""
    columns, limits = {}, {}
    for j, cells in enumerate(table.cells):
        if cells.dtype.kind != "O" or table.categories[j]:
            continue
        texts = {cell for cell in cells if isinstance(cell, str)}
        codes = {text: code for text in texts if (code := _code(text)) is not None}
        if not codes:
            continue
        own = np.array(
            [codes[c][0] if isinstance(c, str) and c in codes else c for c in cells], object
        )
        changed = table.with_cells({j: own})
        # Beside words such as '18-25' they are categories.
        words = np.isnan(changed.rough_numbers(j)) & ~changed.absent(j, True, levels=())
        if words.sum() < max(3, len(cells) / 20):
            columns[j], limits[j] = own, tuple(sorted(set(codes.values())))
    return table.with_cells(columns), limits


def _code(text: str) -> tuple[float, int] | None:
    if sign := SIGN.match(text):
        try:
            return float(np.nextafter(float(text[sign.end() :]), side_of(sign) * np.inf)), side_of(
                sign
            )
        except ValueError:
            return None
    return None
