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


class StoredNumber(str):
    """A number that a file holds as one, so that its point is beyond doubt."""

    __slots__ = ()


def tidy(cells: Iterable[str]) -> list[str]:
    """The cells without padding, and with plain signs, spaces and digits."""
    text = "\0".join(cells)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    return [cell.strip() for cell in text.split("\0")]


def is_infinite(cell: str) -> bool:
    return re.fullmatch(r"(?i)[-+]?(inf(inity)?|∞)", cell) is not None


def is_failed_number(cell: str) -> bool:
    """Whether a cell is what a sum that went wrong leaves, such as inf or #DIV/0!."""
    return is_infinite(cell) or re.fullmatch(r"#[A-Z/0]+[!?]|###+", cell) is not None


def printable(text: str) -> str:
    """`text` on one line, with nothing that a terminal would obey."""
    text = re.sub(r"\x1b\[[\d;]*m", "", unicodedata.normalize("NFC", text))
    return " ".join(re.sub("[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", " ", text).split())
