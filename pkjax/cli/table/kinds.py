"""What a column of a file holds, and what about that is in doubt."""

from enum import StrEnum

import numpy as np

from pkjax._wording import quoted
from pkjax.cli.table.columns import FileColumn
from pkjax.kinds import roles
from pkjax.kinds.codes import describe_codes, missing_codes
from pkjax.kinds.names import COUNT, words_of
from pkjax.kinds.roles import MOST_CATEGORIES, Guess, Role

__all__ = [
    "MOST_CATEGORIES",
    "Content",
    "content_of",
    "doubts_about",
    "guess_role",
    "holds_numbers",
]


class Content(StrEnum):
    MEASUREMENT = "measurements"
    COUNT = "counts"
    CATEGORY = Role.CATEGORIES.value
    IDENTIFIER = Role.IDENTIFIER.value
    DATE = Role.DATE.value
    TEXT = Role.TEXT.value
    CONSTANT = Role.CONSTANT.value
    EMPTY = Role.EMPTY.value


def content_of(column: FileColumn) -> Content:
    role = guess_role(column).role
    if role != Role.NUMBERS:
        return Content(role.value)
    values = _finite(column)
    levels = np.unique(values)
    if len(levels) < 2 or (levels % 1).any() or column.numbers.unit:
        return Content.MEASUREMENT
    return _kind_of_whole_numbers(words_of(column.name), values, levels)


def guess_role(column: FileColumn) -> Guess:
    numbers = column.numbers
    if not holds_numbers(column):
        return roles.role_of_words(
            column.heading, numbers.cells, lambda: set(column.categories.values()) - {None}
        )
    values = _finite(column)
    if len(values) < (~numbers.missing).sum() and len(np.unique(values)) < 2:
        return Guess(Role.NUMBERS)  # whose faults will be named
    return roles.role_of_numbers(column.heading, values, numbers.cells, bool(numbers.unit))


def holds_numbers(column: FileColumn) -> bool:
    """Whether the cells that are no numbers are mistakes, and not categories such as '3+'."""
    numbers = column.numbers
    if column.is_nominal:
        return False
    return roles.holds_numbers(numbers.readable.sum(), numbers.stray.sum(), numbers.cells)


def doubts_about(column: FileColumn, is_fitted: bool) -> list[str]:
    """Notes on a guess about the column that may be wrong, each with the flag that changes it."""
    role, doubt = guess_role(column)
    name, notes = quoted(column.name), []
    if doubt and is_fitted == role.can_be_fitted:
        cure = "To leave it out" if is_fitted else "To fit it"
        if role == Role.CATEGORIES:
            cure = f"For numbers, give --family {quoted(column.name + '=normal')}. {cure}"
        notes.append(f"Column {name} {doubt}. {cure}, give --columns.")
    if is_fitted and holds_numbers(column) and (codes := missing_codes(_finite(column))):
        flags = " ".join(f"--na {code:.15g}" for code in codes)
        notes.append(f"Column {name} {describe_codes(codes)}. If it means missing, give {flags}.")
    return notes


def _finite(column: FileColumn) -> np.ndarray:
    return column.rough_values[np.isfinite(column.rough_values)]


def _kind_of_whole_numbers(name: str, values: np.ndarray, levels: np.ndarray) -> Content:
    """Most whole numbers are rounded measurements. Counts are small, and come near zero.

    A few values that recur are categories: a normal cluster would shrink onto each of them.
    """
    small = levels[0] >= 0 and levels[-1] < 1000
    if small and COUNT.fullmatch(name):
        return Content.COUNT
    few = len(levels) <= min(5, len(values) / 10) and levels[0] != 0
    if few or levels.tolist() == [0, 1]:
        return Content.CATEGORY
    near_zero = levels[0] <= 2 and np.median(values) <= 30
    return Content.COUNT if small and near_zero else Content.MEASUREMENT
