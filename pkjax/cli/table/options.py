"""What a user may say about a file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Each field overrules a guess; `None` leaves it to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: int | None = None  # the header's line, or 0 where there is none
    skip_lines: frozenset[int] = frozenset()
    missing_marks: tuple[str, ...] = ()
    member: str | None = None  # of a zip archive
