"""The largest input that is read."""

LIMITS = {
    "bytes": 512 * 2**20,
    "bytes unpacked": 1024 * 2**20,
    "rows": 5_000_000,
    "columns": 2_000,
    "cells": 50_000_000,
}


def check_size(what: str, size: int) -> None:
    """Refuse input with more of `what` than its limit."""
    if size > LIMITS[what]:
        raise ValueError(
            f"The input is past the limit of {LIMITS[what]:,} {what}. "
            "Cut it down, or pass an array to pkjax.sample in Python."
        )
