"""Numbers and tables as text, and as plain data for JSON."""

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

WIDTH = 88


def align(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of a table whose first column is set left and whose others are set right."""
    widths = [max(map(width_of, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        pads = [" " * (width - width_of(cell)) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join([row[0] + pads[0], *map(str.__add__, pads[1:], row[1:])]).rstrip())
    return lines


def width_of(text: str) -> int:
    """In Latin letters, of which a Chinese or Japanese character takes two."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def wrap(text: str, indent: int = 2) -> list[str]:
    """Lines that fit a terminal, the later ones indented."""
    return textwrap.wrap(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def figure(value: float, spread: float = 0.0) -> str:
    """`value` to three digits, or to as many as resolve a tenth of `spread`."""
    if not math.isfinite(value) or value == 0:
        return "-" if math.isnan(value) else f"{value:g}"
    size = math.floor(math.log10(abs(value)))
    digits = size + 2 - math.floor(math.log10(spread)) if 0 < spread < math.inf else 3
    return f"{value:.{min(max(digits, 3, size + 1 if size < 12 else 0), 15)}g}"


class Rounding(NamedTuple):
    """One way to write all the numbers of a column, so that their decimals line up.

    >>> [Rounding.to_place(0.01, 30)(value) for value in (3, 29.996, -0.001)]
    ['3.00', '30.00', '0.00']
    """

    decimals: int
    exponent: int = 0

    @classmethod
    def to_place(cls, least: float, largest: float) -> "Rounding":
        """Keep the first digit of `least`, in numbers that reach `largest`."""
        size = math.floor(math.log10(largest)) if 1e-300 < largest < math.inf else 0
        place = math.floor(math.log10(least) + 1e-9) if 0 < least < math.inf else size - 2
        exponent = 0 if -5 < size < 15 and place < 6 else size
        return cls(max(exponent - max(place, size - 14), 0), exponent)

    def __call__(self, value: float) -> str:
        if not math.isfinite(value):
            return figure(value)
        digits = f"{value / 10.0**self.exponent:z.{self.decimals}f}"
        return f"{digits}e{self.exponent}" if self.exponent else digits


def percent(share: float) -> str:
    """In whole per cent, with 0% and 100% kept for none and all."""
    if math.isnan(share):
        return "-"
    return "<1%" if 0 < share <= 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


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
