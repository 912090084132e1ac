"""The chance that two rows share a cluster."""

from typing import Any

import numpy as np
from jaxtyping import Float

from pkjax.posterior.draws import Draws, blocks

MOST_ROWS = 10_000
_WORK = 2 * 10**10  # rows x rows x draws, by default
_LEAST_DRAWS = 1000


def similarity(draws: Draws, rows: Any, max_draws: int | None) -> Float[np.ndarray, "rows rows"]:
    """The share of the draws in which each two of `rows` have the same label."""
    rows = _as_rows(rows, draws.labels.shape[-1])
    if len(rows) > MOST_ROWS:
        raise ValueError(
            f"The similarity matrix of {len(rows):,} rows would take {8e-9 * len(rows) ** 2:,.1f} "
            f"GB, and the limit is {MOST_ROWS:,} rows. Pass some of them as rows=, or use "
            "partition(), which needs no such matrix."
        )
    if max_draws is None:
        max_draws = max(_WORK // len(rows) ** 2, _LEAST_DRAWS)
    chain, place = draws.spread(max_draws)
    together = np.zeros((len(rows), len(rows)))
    for some in blocks(len(chain), len(rows), 2**24):
        labels = draws.labels[chain[some], place[some], rows[:, None]]
        for i, row in enumerate(labels):
            together[i, : i + 1] += np.bitwise_count(np.packbits(labels[: i + 1] == row, 1)).sum(1)
    for i in range(len(rows)):
        together[:i, i] = together[i, :i]
    together /= len(chain)
    return together


def _as_rows(rows: Any, n: int) -> np.ndarray:
    try:
        chosen = np.arange(n)[slice(None) if rows is None else rows]
    except IndexError as error:
        raise ValueError(
            f"rows must be indices, a slice or a mask of {n:,} rows: {error}."
        ) from None
    if chosen.ndim != 1 or not chosen.size:
        raise ValueError("rows must be a list of at least one index, a slice or a mask.")
    return chosen
