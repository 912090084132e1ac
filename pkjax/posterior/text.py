"""Numbers and tables as text, and as plain data for JSON."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

WIDTH = 88


def align(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of a table whose first column is set left and whose others are set right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def wrap(text: str, indent: int = 2) -> list[str]:
    """Lines that fit a terminal, the later ones indented."""
    return textwrap.wrap(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Sequence[str], most: int = 8) -> str:
    """The first `most` items, parted by commas, and how many more there are."""
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)


def figure(value: float, spread: float = 0.0) -> str:
    """`value` to three digits, or to as many as resolve a tenth of `spread`."""
    if not math.isfinite(value) or value == 0:
        return "-" if math.isnan(value) else f"{value:g}"
    size = math.floor(math.log10(abs(value)))
    digits = size + 2 - math.floor(math.log10(spread)) if 0 < spread < math.inf else 3
    return f"{value:.{min(max(digits, 3, size + 1 if size < 12 else 0), 15)}g}"


def plain(value: Any) -> Any:
    """`value` as strict JSON data, in which a number that is not finite is `None`."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | None) else str(value)


def one_line(text: Any, width: int = 32) -> str:
    """A user's name or cell, cut to `width` and free of characters that steer a terminal."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    return shown if len(shown) <= width else f"{shown[: width - 3]}..."
