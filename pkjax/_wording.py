"""Users' text and lists of it, made fit for a one-line message."""

from collections.abc import Sequence


def quoted(text: str, most: int = 40) -> str:
    """`text` in quotes, shortened, with control characters escaped."""
    return repr(text if len(text) <= most else text[: most - 3] + "...")


def listed(items: Sequence[object], most: int = 12) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def on_lines(lines: Sequence[int]) -> str:
    return f"line{'' if len(lines) == 1 else 's'} {listed(lines)}"
