"""Whether a column holds numbers, or categories, or is unfit to be clustered."""

import operator
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pkjax.data.columns import names
from pkjax.data.columns.kind import Kind
from pkjax.data.marks import MISSING_NUMBER_MARKS, MOST_CODES, is_date, shapes

MOST_CATEGORIES = 1000
_FEW_CATEGORIES = 50  # any more must recur more often

_SAMPLE = 1000
_CALENDARS = (list(range(1, 13)), list(range(24)))


class Guess(NamedTuple):
    kind: Kind
    doubt: str = ""  # what was assumed, worded to follow the column's name


def kind_of_words(name: str | None, cells: Sequence[str]) -> Guess:
    """What a column of text holds, from its name and its cells without their padding."""
    counts = Counter(cells)
    marks = {cell for cell in counts if cell.casefold() in MISSING_NUMBER_MARKS}
    if len(marks) == len(counts) and not (len(marks) > 1 and {"*", "**"} <= marks):
        return Guess(Kind.EMPTY)
    present = len(cells) - sum(counts[mark] for mark in marks) or len(cells)
    forms = Counter(shapes(cells))
    if sum(count for shape, count in forms.items() if is_date(shape)) > present / 2:
        return Guess(Kind.DATE)
    words = names.words_of(name or "")
    if len(counts) <= MOST_CATEGORIES and not names.IDENTIFIER.fullmatch(words):
        found = len(counts)
        if found == 1:
            return Guess(Kind.CONSTANT)
        if found > 5 and names.INDIVIDUAL.fullmatch(words):
            return Guess(Kind.IDENTIFIER, "was taken for identifiers, by its name")
        is_few = found < present and found <= min(max(3, present / 2), _FEW_CATEGORIES)
        if is_few or _recur(counts, cells):
            return Guess(Kind.CATEGORY)
    is_text = sum(" " in cell for cell in counts) > len(counts) / 3
    return Guess(Kind.TEXT if is_text else Kind.IDENTIFIER)


def kind_of_numbers(
    name: str | None, values: np.ndarray, written: Sequence[str] = (), has_unit: bool = False
) -> Guess:
    """Whether a column of numbers is fit to be clustered. If so, it is "measurement" or "category".

    Args:
        name: the column's. It is empty if blank among others, and `None` if there are no names.
        values: its finite values, in the order of the rows.
        written: its cells as text, where they were given so.
        has_unit: the cells carry a unit or a currency.
    """
    levels, words = np.unique(values), None if name is None else names.words_of(name)
    if not len(levels):
        return Guess(Kind.EMPTY)
    if levels[0] > 2**53 and "".join(written[:_SAMPLE]).isdecimal():
        return Guess(Kind.IDENTIFIER)  # every digit is written, and a float cannot hold them
    if len(levels) == 1:
        return Guess(Kind.CONSTANT)
    if words and names.DATE.fullmatch(words) and levels[0] > 10_000:
        return Guess(Kind.DATE)  # a spreadsheet's days, or Unix time
    if (levels % 1).any() or has_unit:
        return Guess(Kind.MEASUREMENT)
    if _are_packed_dates(levels):
        return Guess(Kind.DATE, "was taken for dates, written as year, month and day")
    by_name = None if words is None else _by_name(words, values, levels)
    is_quantity = bool(words and names.QUANTITY.fullmatch(words))
    if not by_name and _is_padded(written[:_SAMPLE]):
        return Guess(Kind.IDENTIFIER, "was taken for identifiers, as some begin with 0")
    return by_name or _by_pattern(values, levels, is_quantity)


def _recur(counts: Counter, cells: Sequence[str]) -> bool:
    """As the levels of a category do. The rows of one subject would stand together."""
    alone = sum(count == 1 for count in counts.values())
    runs = 1 + sum(map(operator.ne, cells, cells[1:]))
    is_shuffled = runs > 1.5 * len(counts) or len(cells) >= 20 * len(counts)
    return len(cells) >= 2.5 * len(counts) and alone <= len(cells) / 6 and is_shuffled


def _tapers(levels: np.ndarray) -> bool:
    """Whether the values thin out towards an end, as measured ones do and numbering does not."""
    k = max(5, len(levels) // 50)
    usual = np.median(levels[k:] - levels[:-k])
    return bool(max(levels[k] - levels[0], levels[-1] - levels[-1 - k]) > 3.5 * usual)


def _is_padded(written: Sequence[str]) -> bool:
    return any(re.fullmatch(r"0\d{2,}", cell) for cell in written)


def _are_packed_dates(levels: np.ndarray) -> bool:
    """Whether the numbers are all like 20240131."""
    if len(levels) < 5 or levels[0] < 1800_00_00 or levels[-1] > 2100_00_00:
        return False
    month, day = levels // 100 % 100, levels % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def _by_name(words: str, values: np.ndarray, levels: np.ndarray) -> Guess | None:
    """What the name of a column of whole numbers tells, if anything."""
    all_differ = len(levels) == len(values)
    if levels[0] < 0 and not names.IDENTIFIER.fullmatch(words):
        return None
    if levels.tolist() == [0, 1] and not all_differ:  # such as whether one has a phone
        return None
    if names.IDENTIFIER.fullmatch(words) or (names.ROW_NAMES.fullmatch(words) and all_differ):
        return Guess(Kind.IDENTIFIER)
    if names.QUANTITY.fullmatch(words):
        return None
    by_name = Guess(Kind.IDENTIFIER, "was taken for identifiers, by its name")
    if names.ROW_NAMES.fullmatch(words):
        return Guess(Kind.IDENTIFIER, "was taken for row numbers, as it has no name")
    if names.INDIVIDUAL.fullmatch(words) and len(levels) > 5:
        return by_name
    if names.CODE.fullmatch(words) and len(levels) > 5:
        if len(levels) > min(MOST_CODES, len(values) / 5):
            return by_name
        return Guess(Kind.CATEGORY, "was taken for codes of categories, by its name")
    if names.RUN_TOGETHER.fullmatch(words) and len(levels) > MOST_CODES and _in_blocks(values):
        return by_name
    if all_differ and names.SERIAL.fullmatch(words) and _could_be_serial(words, values):
        return by_name
    return None


def _in_blocks(values: np.ndarray) -> bool:
    """Whether the rows that share a value stand together, as those of one subject do."""
    return bool(np.count_nonzero(np.diff(values)) < 1.1 * len(np.unique(values)))


def _could_be_serial(words: str, values: np.ndarray) -> bool:
    """A 'price index' or a 'cell number' may be measured, and then comes in no order."""
    return " " not in words or bool((np.diff(values) > 0).all()) or values.min() >= 10_000


def _by_pattern(values: np.ndarray, levels: np.ndarray, is_quantity: bool) -> Guess:
    """Whole numbers that no measuring would give are identifiers, unless named as a quantity."""
    pattern = _serial_pattern(values, levels)
    if not pattern:
        return Guess(Kind.MEASUREMENT)
    are_years = levels[0] >= 1500 and levels[-1] <= 2100 and levels[0] % 1000 != 1
    # Ages and days start anywhere; numbering starts at 0 or 1, or at 101 and the like.
    starts_anywhere = levels[0] < 0 or (1 < levels[0] < 100 and (np.diff(levels) == 1).all())
    are_months_or_hours = (np.diff(values) < -10).any() and levels[:25].tolist() in _CALENDARS
    if is_quantity or are_years or starts_anywhere or are_months_or_hours:
        return Guess(Kind.MEASUREMENT, f"{pattern}, but was taken for a measurement")
    return Guess(Kind.IDENTIFIER, f"{pattern}, and so was taken for identifiers")


def _serial_pattern(values: np.ndarray, levels: np.ndarray) -> str:
    """What about the values is like numbering, if anything is."""
    steps = np.diff(values)
    # The count may skip deleted rows, or start again in each group.
    if len(values) >= 5 and (steps == 1).mean() > 0.9:
        return "counts up row by row"
    if len(levels) == len(values) and _too_close_for_no_ties(levels, bool(steps.min() > 0)):
        return "has a different whole number in each row, with few left unused"
    if _numbers_blocks(steps, levels):
        return "counts up in blocks of rows"
    same_length = levels[0] >= 10**7 and len(f"{levels[0]:.0f}") == len(f"{levels[-1]:.0f}")
    if same_length and len(levels) >= 20 and levels[-1] < 1e19 and (levels % 100).any():
        return "" if _tapers(levels) else "holds long whole numbers of one length"
    return ""


def _too_close_for_no_ties(levels: np.ndarray, in_order: bool) -> bool:
    """Whether rounded measurements that lay so close together would have had ties."""
    quarter = len(levels) // 4
    if quarter < 2:
        return False
    span = levels[-quarter - 1] - levels[quarter] + 1
    expected_ties = len(levels) ** 2 / (4 * span)
    return bool(expected_ties > (4 if in_order else 8))


def _numbers_blocks(steps: np.ndarray, levels: np.ndarray) -> bool:
    """Whether the values go as 1, 1, 1, 2, 2, 2: in even blocks, or by every number."""
    if len(levels) < 10 or (steps < 0).any():
        return False
    lengths = np.diff(np.flatnonzero(steps), prepend=-1)
    are_even = np.bincount(lengths)[2:].max(initial=0) >= 0.8 * len(lengths)
    if len(levels) < 20:
        return bool(are_even and (np.diff(levels) == 1).mean() >= 0.8)
    return bool(are_even or (levels[0] == 1 and levels[-1] == len(levels)))
