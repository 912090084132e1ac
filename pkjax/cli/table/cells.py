"""What single cells look like."""

import re
import unicodedata
from collections.abc import Iterable

# Typographic and full-width forms of what numbers are written with. Not NFKC, which would
# turn 10² into 102.
_PLAIN = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f\u3000"), ord(" ")),
    **dict.fromkeys(map(ord, "−–—‐‑"), ord("-")),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"), None),
    ord("’"): ord("'"),
}
_ANY_DIGIT = str.maketrans("012345678", "9" * 9)

MISSING_MARKS = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?"])
# Among words these may be answers; among numbers they cannot be.
MISSING_NUMBER_MARKS = MISSING_MARKS | {"-", "--", ".", "..", "-nan", "n.a.", "none", "missing"}

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"""(?ix) ([a-z]+,?\ )? (
        (9999 [-/.] 99? [-/.] 99? | 99? [-/.] 99? [-/.] (99|9999)) ([ T,].*)?
        | 9999-99 | 99?:99 (:99.*|\ ?[ap]m)?
        | 99?\.?[-/ ]? {_MONTH} \.?[-/, ]+ 99.* | {_MONTH} \.?[-/ ] 99?\b.* | {_MONTH} [-/ ] 9999
    )"""
)


def tidy(cells: Iterable[str]) -> list[str]:
    """The cells without padding, and with plain signs, spaces and digits."""
    text = "\0".join(cells)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    return [cell.strip() for cell in text.split("\0")]


def shapes(cells: Iterable[str]) -> list[str]:
    """The cells with every digit a 9, so that a million numbers have only a few shapes.

    A lone zero before a mark becomes 9999, because neither can be followed by thousands.
    """
    text = re.sub(r"0(?<![\d.,]0)(?=[.,]\d{3})", "9999", "\0".join(cells))
    return text.translate(_ANY_DIGIT).split("\0")


def is_date(shape: str) -> bool:
    return _DATE.fullmatch(shape) is not None


def is_infinite(cell: str) -> bool:
    return re.fullmatch(r"(?i)[-+]?(inf(inity)?|∞)", cell) is not None


def is_failed_number(cell: str) -> bool:
    """Whether a cell is what a sum that went wrong leaves, such as inf or #DIV/0!."""
    return is_infinite(cell) or re.fullmatch(r"#[A-Z/0]+[!?]|###+", cell) is not None


def printable(text: str) -> str:
    """`text` on one line, with nothing that a terminal would obey."""
    text = re.sub(r"\x1b\[[\d;]*m", "", unicodedata.normalize("NFC", text))
    return " ".join(re.sub("[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", " ", text).split())
