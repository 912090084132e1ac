"""What a column holds, judged by its name and its cells."""

import re
from enum import StrEnum

import numpy as np

from pkjax.cli.table.cells import is_date
from pkjax.cli.table.columns import Column

MOST_CATEGORIES = 50

# Matched against a name's words, in lower case and parted by single spaces.
_IDENTIFIER = re.compile(r"(.* )?(id|uuid|zip|zip ?code|post(al)? ?code|phone)|id .*|unnamed \d+")
_SERIAL = re.compile(r"(.* )?(index|idx|key|no|nr|number|code|row|rownames|obs|case|subject)|")
_DATE = re.compile(r"(.* )?(date|datum|datetime|timestamp)( .*)?")
_COUNT = re.compile(r"(.* )?(counts?|visits|cases|events)|(n|num|number of) .*")


class Kind(StrEnum):
    MEASUREMENT = "measurements"
    COUNT = "counts"
    CATEGORY = "categories"
    IDENTIFIER = "identifiers"
    DATE = "dates or times"
    TEXT = "free text"
    CONSTANT = "one value throughout"
    EMPTY = "no values"


def kind_of(column: Column) -> Kind:
    numbers = column.numbers
    present = int((~numbers.missing).sum())
    if not present:
        return Kind.EMPTY
    if holds_numbers(column):
        return _kind_of_numbers(column)
    dates = sum(count for shape, count in numbers.shape_counts.items() if is_date(shape))
    return Kind.DATE if dates > present / 2 else _kind_of_words(column, present)


def holds_numbers(column: Column) -> bool:
    """Whether the cells that are no numbers are mistakes, and not categories such as '3+'."""
    numbers = column.numbers
    readable, strays = numbers.readable.sum(), numbers.stray.sum()
    if not readable or strays > readable:
        return False
    strays_are_common = strays >= max(3, readable / 20)
    return not (strays_are_common and len(set(numbers.cells)) <= min(20, (readable + strays) / 3))


def _words(column: Column) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.name)
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def _kind_of_words(column: Column, present: int) -> Kind:
    cells = set(column.numbers.cells)
    if len(cells) <= 4 * MOST_CATEGORIES and not _IDENTIFIER.fullmatch(_words(column)):
        levels = len(set(column.categories.values()) - {None})
        if levels == 1:
            return Kind.CONSTANT
        if levels < present and levels <= min(max(3, present / 2), MOST_CATEGORIES):
            return Kind.CATEGORY
    return Kind.TEXT if sum(" " in cell for cell in cells) > len(cells) / 3 else Kind.IDENTIFIER


def _kind_of_numbers(column: Column) -> Kind:
    values = column.rough_values[np.isfinite(column.rough_values)]
    levels, name = np.unique(values), _words(column)
    faultless = len(values) == (~column.numbers.missing).sum()
    if not len(levels) or (len(levels) == 1 and not faultless):
        return Kind.MEASUREMENT  # whose faults will be named
    if levels[0] > 2**53 and "".join(column.numbers.cells[:1000]).isdecimal():
        return Kind.IDENTIFIER  # every digit is written, and a float cannot hold them
    if len(levels) == 1:
        return Kind.CONSTANT
    if _DATE.fullmatch(name) and levels[0] > 10_000:  # a spreadsheet's days, or Unix time
        return Kind.DATE
    if (levels % 1).any() or column.numbers.unit:
        return Kind.MEASUREMENT
    if _is_identifier(column, name, values, all_differ=len(levels) == len(values)):
        return Kind.IDENTIFIER
    return _kind_of_whole_numbers(name, values, levels)


def _is_identifier(column: Column, name: str, values: np.ndarray, all_differ: bool) -> bool:
    # The count may skip deleted rows, or start again in each group.
    counts_rows = len(values) >= 5 and (np.diff(values) == 1).mean() > 0.9
    is_serial = all_differ and _SERIAL.fullmatch(name) and not _COUNT.fullmatch(name)
    is_code = any(re.fullmatch(r"0\d{2,}", cell) for cell in column.numbers.cells[:1000])
    return bool(counts_rows or is_serial or is_code or _IDENTIFIER.fullmatch(name))


def _kind_of_whole_numbers(name: str, values: np.ndarray, levels: np.ndarray) -> Kind:
    """Most whole numbers are rounded measurements. Counts are small, and come near zero.

    A few values that recur are categories: a normal cluster would shrink onto each of them.
    """
    small = levels[0] >= 0 and levels[-1] < 1000
    if small and _COUNT.fullmatch(name):
        return Kind.COUNT
    few = len(levels) <= min(5, len(values) / 10) and levels[0] != 0
    if few or levels.tolist() == [0, 1]:
        return Kind.CATEGORY
    near_zero = levels[0] <= 2 and np.median(values) <= 30
    return Kind.COUNT if small and near_zero else Kind.MEASUREMENT
