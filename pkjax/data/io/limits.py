"""The largest input that is read."""

LIMITS = {
    "bytes": 512 * 2**20,
    "bytes unpacked": 1024 * 2**20,
    "rows": 5_000_000,
    "columns": 16_000,
    "cells": 50_000_000,
}


class TooLarge(ValueError):
    """The input is past one of the limits."""


def check_size(what: str, size: int) -> None:
    """Refuse input with more of `what` than its limit."""
    if size > LIMITS[what]:
        raise TooLarge(
            f"The input is past the limit of {LIMITS[what]:,} {what}. "
            "Cut it down, or pass an array to pkjax.sample in Python."
        )


def check_extent(rows: int, columns: int, header: bool = False) -> None:
    """Refuse too large a rectangle of cells. A header among the rows does not count as one."""
    check_size("columns", columns)
    check_size("rows", rows - header)
    check_size("cells", rows * columns)
