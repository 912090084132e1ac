"""What a user may say about a file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pkjax.data.io.cells import tidy
from pkjax.data.io.limits import LIMITS

SPACES = " "  # any run of spaces and tabs
ONE_COLUMN = "\x1f"
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": SPACES}


@dataclass(frozen=True)
class ReadOptions:
    """Each field overrules a guess; `None` leaves it to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: int | None = None  # the header's line, or 0 where there is none
    skip_lines: frozenset[int] = frozenset()
    missing_marks: tuple[str, ...] = ()
    member: str | None = None  # of a zip archive

    @classmethod
    def checked(
        cls,
        delimiter: str | None,
        decimal: str | None,
        encoding: str | None,
        sheet: str | int | None,
        member: str | None,
        header: int | None,
        no_header: bool,
        skip_lines: Any,
        na: Any,
    ) -> Self:
        """From the command's flags, or the arguments of `read_table`."""
        if header is not None and no_header:
            raise ValueError("Give --header or --no-header, not both.")
        if header is not None and (not isinstance(header, int | np.integer) or header < 1):
            raise ValueError("--header takes a line's number, from 1. For none, give --no-header.")
        return cls(
            encoding,
            None if delimiter is None else _delimiter(delimiter),
            None if decimal is None else _decimal(decimal),
            None if sheet is None else str(sheet),
            0 if no_header else header,
            _lines(",".join(map(str, _listed(skip_lines)))),
            tuple(tidy([str(mark)])[0].casefold() for mark in _listed(na)),
            member,
        )


def _listed(given: Any) -> Iterable[Any]:
    return [given] if np.isscalar(given) else given or ()


def _delimiter(given: str) -> str:
    mark = {**DELIMITERS, "none": ONE_COLUMN, "\\t": "\t"}.get(given.lower(), given)
    if len(mark) != 1 or mark in '"\r\n':
        names = ", ".join(DELIMITERS)
        raise ValueError(f"For --delimiter give one character, none, or one of {names}.")
    return mark


def _decimal(given: str) -> str:
    if (mark := {"point": ".", "comma": ","}.get(given.lower(), given)) not in (".", ","):
        raise ValueError("For --decimal give point or comma.")
    return mark


def _lines(text: str) -> frozenset[int]:
    lines: set[int] = set()
    for part in text.split(",") if text else ():
        match = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", part.strip())
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= LIMITS["rows"] + 1:
            raise ValueError("For --skip-lines give the numbers of lines from 1, as in 1-3,20.")
        lines.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return frozenset(lines)
