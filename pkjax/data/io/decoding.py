"""From bytes to text."""

import re

from charset_normalizer import CharsetMatch, from_bytes

# One code page for each script. Among Latin ones, a few accents could not tell which is right.
_LIKELY = [
    *("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950"),
]


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, with plain line ends and no NUL. A guess is added to `notes`."""
    text = _as_given(data, encoding) if encoding else _as_detected(data, notes)
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    return re.sub("\r\r?\n|\r", "\n", text)


def _as_given(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"Line {line} is not valid {encoding}: it is cut off, or needs another --encoding."
        ) from None


def _as_detected(data: bytes, notes: list[str]) -> str:
    if not (matches := from_bytes(data, threshold=1.0, cp_isolation=_LIKELY)):
        raise ValueError(
            "The input is not text, or is cut off. Save it as CSV or XLSX, or give its --encoding."
        )
    best = min(matches, key=_rank)
    if not best.encoding.startswith("utf"):
        notes.append(
            f"The text is not UTF-8, so it was read as {best.encoding}. If letters look wrong, "
            "give --encoding."
        )
    return str(best)


def _rank(match: CharsetMatch) -> tuple:
    """A table has too few words for the library's own ranking, which may even pass over UTF-8."""
    return match.encoding != "utf_8", match.chaos, -match.coherence, _LIKELY.index(match.encoding)
