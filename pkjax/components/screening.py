"""Which columns of a user's table can be clustered, by the checks that a file gets."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pkjax.components.table import Table, is_time
from pkjax.kinds.codes import describe_codes, missing_codes
from pkjax.kinds.marks import MISSING_MARKS
from pkjax.kinds.roles import (
    MOST_CODES,
    Guess,
    Role,
    holds_numbers,
    role_of_numbers,
    role_of_words,
)

_DRESSED_NUMBER = re.compile(r"[-+(]?[$€£¥]? ?\d[\d.,' ]*( ?[%$€£]| [^\W\d]{1,4})?\)?")


class Screened(NamedTuple):
    """A table's columns, each by its position.

    Attributes:
        numbers: the values of each column of numbers, with NaN for a missing cell.
        categories: the columns of words, truth values, codes or declared categories.
        left_out: the reason for each column that is unfit to be clustered.
        notes: what was assumed, and how to change it.
    """

    numbers: dict[int, np.ndarray]
    categories: list[int]
    left_out: dict[int, str]
    notes: list[str]


def screen(table: Table, keep: Collection[int] = ()) -> Screened:
    """Sort the columns. Those in `keep` are never left out, nor refused for mixing in words."""
    screened = Screened({}, [], {}, [])
    for column in range(table.width):
        present = ~table.absent(column, allowed=True)
        is_numeric = _holds_numbers(table, column, present)
        role, doubt = _guess(table, column, present, is_numeric)
        title = table.title(column)
        title = title[0].upper() + title[1:]
        # A table's only column is what the user wants clustered, however it counts up.
        if column in keep or (table.width == 1 and is_numeric and role == Role.IDENTIFIER):
            has_words = np.isnan(table.rough_numbers(column)[present]).any()
            as_numbers = not present.any() or (is_numeric and not has_words)
            role = Role.NUMBERS if as_numbers or column not in keep else Role.CATEGORIES
        elif doubt:
            cure = "If that is wrong, drop it or" if role.can_be_fitted else "To fit it,"
            screened.notes.append(f"{title} {doubt}. {cure} name it in families=.")
        if role == Role.NUMBERS:
            values = table.take([column], flat=True).numbers(allow_missing=True)
            screened.numbers[column] = values
            if codes := missing_codes(values[present]):
                screened.notes.append(
                    f"{title} {describe_codes(codes)}. If it means missing, put NaN there."
                )
        elif role == Role.CATEGORIES:
            screened.categories.append(column)
            if (mark := _mark_among_words(table.cells[column][present])) is not None:
                screened.notes.append(
                    f"{title} has {mark!r} as a category. If it means missing, put None there."
                )
        else:
            screened.left_out[column] = role.value
    return screened


def holds_labels(table: Table, column: int) -> bool:
    """Whether a column is text or declared categories, and not numbers that became text.

    One '?' makes a reader keep all of a column's numbers as text.
    """
    cells = table.cells[column]
    if table.categories[column] or not any(isinstance(cell, str) for cell in _objects(cells)):
        return bool(table.categories[column])
    present = ~table.absent(column, allowed=True)
    if not _holds_numbers(table, column, present):
        return bool(present.any())
    if any(isinstance(cell, str) for cell in cells[~present]):
        return False
    texts = set(_texts(cells[present]))
    return len(texts) <= MOST_CODES or all(map(str.isdecimal, texts))


def _objects(cells: np.ndarray) -> Collection:
    return cells if cells.dtype.kind == "O" else ()


def _texts(cells: np.ndarray) -> list[str]:
    return [str(cell).strip().replace("\0", "") for cell in cells]


def _holds_numbers(table: Table, column: int, present: np.ndarray) -> bool:
    cells = table.cells[column][present]
    if table.categories[column] or all(isinstance(cell, bool | np.bool_) for cell in cells):
        return False
    if cells.dtype.kind in "iufc":
        return True
    strays = int(np.isnan(table.rough_numbers(column)[present]).sum())
    return holds_numbers(len(cells) - strays, strays, map(str, cells))


def _guess(table: Table, column: int, present: np.ndarray, is_numeric: bool) -> Guess:
    cells = table.cells[column][present]
    name = table.names[column] if table.names else None
    if name is not None and name.isdecimal():  # pandas' numbering of columns with no names
        name = None
    if not len(cells):
        return Guess(Role.EMPTY)
    if is_time(cells[0]):
        return Guess(Role.DATE)
    if not is_numeric:
        return _guess_of_words(name, _texts(cells), bool(table.categories[column]))
    values = table.rough_numbers(column)[present]
    finite = values[np.isfinite(values)]
    if len(finite) < len(values) and len(np.unique(finite)) < 2:
        return Guess(Role.NUMBERS)  # whose faults will be named
    return role_of_numbers(name, finite, () if cells.dtype.kind == "f" else _texts(cells[:1000]))


def _guess_of_words(name: str | None, texts: list[str], is_declared: bool) -> Guess:
    guess, levels = role_of_words(name, texts), set(texts)
    if guess.role not in (Role.IDENTIFIER, Role.TEXT) or guess.doubt:
        return guess
    if (
        not is_declared
        and sum(bool(_DRESSED_NUMBER.fullmatch(t)) for t in levels) > len(levels) / 2
    ):
        return Guess(
            Role.TEXT, "has numbers with units or other marks, which must be taken off first"
        )
    return guess


def _mark_among_words(cells: np.ndarray) -> str | None:
    texts = {cell for cell in _objects(cells) if isinstance(cell, str)}
    return min((text for text in texts if text.strip().casefold() in MISSING_MARKS), default=None)
