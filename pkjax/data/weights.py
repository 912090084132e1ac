"""Columns of weights, which count the copies of each row."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

MOST_COPIES = 2**31 - 1
SEEN_COPIES = 2**16  # from which the columns are guessed and a model is chosen

Weights = Int[np.ndarray, " rows"]
Rows = Int[np.ndarray, " copies"]


def weight_faults(values: np.ndarray) -> Iterator[tuple[Bool[np.ndarray, " rows"], str]]:
    """The cells that are no weights, with what to say of one of them."""
    faults = {
        "is no weight. Give every row a whole number, or 0 to leave it out.": ~np.isfinite(values),
        "is a negative weight. A weight counts the row's copies, so give 0 or more.": values < 0,
        "is a fractional weight. A weight counts the row's copies, which are free to join "
        "different clusters, and part of a copy has no such posterior. Give whole counts. Survey "
        "weights, scaled up, would claim more evidence than there is.": np.floor(values) < values,
    }
    return ((cells, fault) for fault, cells in faults.items() if cells.any())


def as_weights(values: np.ndarray) -> Weights:
    """Numbers with no fault of their own, as whole ones."""
    if not 0 < values.sum() <= MOST_COPIES:
        raise ValueError(
            f"The weights sum to {values.sum():,.0f}, and must be from 1 to {MOST_COPIES:,}."
        )
    return values.astype(np.int64)


def stand_ins(weights: Weights, most: int, least: int = 0) -> Rows:
    """Each row as often as its weight, or in proportion if that passes `most` and twice the rows.

    A row with any weight then still stands `least` times.
    """
    most, total = max(most, 2 * len(weights)), int(weights.sum())
    if total > most:
        ends = np.rint(np.cumsum(weights) * (most / total)).astype(int)
        weights = np.maximum(np.diff(ends, prepend=0), least * (weights > 0))
    return np.repeat(np.arange(len(weights)), weights)


def rows_then_copies(weights: Weights) -> Rows:
    """Every row in its own place, whatever its weight, and then the further stand-ins."""
    rows = stand_ins(weights, SEEN_COPIES)
    return np.append(np.arange(len(weights)), shuffled(rows[1:][np.diff(rows) == 0]))


def shuffled(rows: Rows) -> Rows:
    """In order, the copies of a histogram's bins would pass for the numbers of blocks of rows."""
    return np.random.default_rng(0).permutation(rows)
