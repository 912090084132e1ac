"""Lines that may be comments, and whether one reads as a sentence."""

import re

_MARK = re.compile(r"\s*(#+|%+|//)")
_CELL_FROM_A_SPREADSHEET = re.compile(r"\s*#(N/A|[A-Z/0]+[!?]|NA\b)|\s*###+([,;\t|]|$)")
# Names have words such as 'of', 'in' and 'per'. These belong to sentences.
_SENTENCE_WORDS = frozenset(
    re.findall(
        r"\w+",
        """the this these that is are was were be been has have we our by from with before after
        during see please taken made generated created exported measured collected recorded
        downloaded copyright""",
    )
)
_JOINING_WORDS = frozenset(["at", "on", "of", "in", "for", "and", "to"])


def comment_mark(text: str) -> str:
    """The mark of a comment that `text` begins with, if any. Data may begin so too, as in #12."""
    match = _MARK.match(text)
    return match[1] if match and not _CELL_FROM_A_SPREADSHEET.match(text) else ""


def is_plain_comment(text: str) -> bool:
    """Whether a space follows the mark, which is rare in data."""
    return re.match(r"\s*(#+|%+|//)( |$)", text) is not None and bool(comment_mark(text))


def is_sentence(cells: list[str]) -> bool:
    """Whether these are a sentence that the delimiter cut up, and not names."""
    text = " ".join(cells).lstrip("#%/ ").strip()
    words = text.casefold().split()
    if re.search(r"\w: |://|[a-z]{5}[.!]$", text) or cells[0].endswith(":"):
        return True
    if len(words) == len(cells):  # single words, unless it is spaces that part them
        inner = [word for word in text.split()[1:-1] if word.islower()]
        return text[:1].isupper() and not (_SENTENCE_WORDS | _JOINING_WORDS).isdisjoint(inner)
    longest = max(len(cell.split()) for cell in cells)
    # A capital to begin with, and then phrases without one.
    runs_on = text[:1].isupper() and any(re.match(r"[a-z]+ [a-z]", cell) for cell in cells[1:])
    is_wordy = len(words) > 2 * len(cells) or (text[:1].isupper() and " " in cells[0].strip("# "))
    return longest > 4 or runs_on or (is_wordy and not _SENTENCE_WORDS.isdisjoint(words))
