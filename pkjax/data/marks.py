"""How missing cells and dates are written."""

import re
from collections.abc import Iterable
from string import ascii_lowercase

MOST_CODES = 20  # of numbers that stand for categories

_ANY_DIGIT = str.maketrans("012345678", "9" * 9)

MISSING_MARKS = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?"])
# Among words these may be answers; among numbers they cannot be.
MISSING_NUMBER_MARKS = MISSING_MARKS | {
    *("-nan", "n.a.", "n.a", "none", "missing", "#null!", "…", ":"),
    *(mark * length for mark in "*?-._" for length in range(1, 17)),
    *(f".{letter}" for letter in ascii_lowercase),  # Stata's and SAS's
}

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"""(?ix) ([a-z]+,?\ )? (
        (9999 [-/.] 99? [-/.] 99? | 99? [-/.] 99? [-/.] (99|9999)) ([ T,].*)?
        | 9999-99 | 99?:99 (:99.*|\ ?[ap]m)?
        | 99?\.?[-/ ]? {_MONTH} \.?[-/, ]+ 99.* | {_MONTH} \.?[-/ ] 99?\b.* | {_MONTH} [-/ ] 9999
    )"""
)


def shapes(cells: Iterable[str]) -> list[str]:
    """The cells with every digit a 9, so that a million numbers have only a few shapes.

    A lone zero before a mark becomes 9999, because neither can be followed by thousands.
    """
    text = re.sub(r"0(?<![\d.,]0)(?=[.,]\d{3})", "9999", "\0".join(cells))
    return text.translate(_ANY_DIGIT).split("\0")


def is_date(shape: str) -> bool:
    return _DATE.fullmatch(shape) is not None


def holds_numbers(readable: int, strays: int, cells: Iterable[str]) -> bool:
    """Whether the cells that are no numbers are mistakes, and not categories such as '3+'."""
    if not readable or strays > readable:
        return False
    strays_are_common = strays >= max(3, readable / 20)
    return not (strays_are_common and len(set(cells)) <= min(MOST_CODES, (readable + strays) / 3))
