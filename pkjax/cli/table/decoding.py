"""From bytes to text."""

import codecs
import re

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = [
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
]
_SAMPLE = 2**16


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, with plain line ends and no NUL. A guess is added to `notes`."""
    encoding = encoding or _declared_encoding(data)
    text = _decode_as(data, encoding) if encoding else _decode_unmarked(data, notes)
    head = text[:_SAMPLE]
    if len(re.findall("[\x01-\x08\x0e-\x19]", head)) > len(head) / 50 + 1:
        raise ValueError("The input is not text. Save it as CSV or XLSX, or give its --encoding.")
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _declared_encoding(data: bytes) -> str | None:
    """What a byte-order mark says, or the zero in every other byte of unmarked UTF-16."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:_SAMPLE:2].count(0), data[1:_SAMPLE:2].count(0)
    if abs(even - odd) > min(len(data), _SAMPLE) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"Line {line} is not valid {encoding}: it is cut off, or needs another --encoding."
        ) from None


def _decode_unmarked(data: bytes, notes: list[str]) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        sample = data[max(error.start - _SAMPLE, 0) : error.start + _SAMPLE]
    if _is_mostly_utf8(sample):
        encoding = "UTF-8 with stray cp1252"
        text = re.sub("[\udc80-\udcff]", _as_western, data.decode(errors="surrogateescape"))
    else:
        encoding = _code_page(sample)
        text = data.decode(encoding, errors="replace")
    notes.append(
        f"Line {line} is not UTF-8, so the text was read as {encoding}. "
        "If letters look wrong, give --encoding."
    )
    return text


def _as_western(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _is_mostly_utf8(sample: bytes) -> bool:
    text = sample.decode(errors="surrogateescape")
    return 2 * len(re.findall("[\udc80-\udcff]", text)) <= len(re.findall("[^\0-\x7f]", text))


def _code_page(sample: bytes) -> str:
    """Western, unless whole words lie outside ASCII. Detectors misjudge a few lone accents."""
    words = re.findall(rb"[A-Za-z@-~\x80-\xff]*[\x80-\xff]{3,}[A-Za-z@-~\x80-\xff]*", sample)
    if not words:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"
