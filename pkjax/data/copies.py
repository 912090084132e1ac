"""Rows that are exact copies of others, where chance could not have made them so."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

_NARROWING = 4  # a value may be so many times commoner within a cluster than in the whole column
_FINE = 0.1  # the largest share of its column that a value may have, to tell of a copy
_CHANCE = 1e-3  # that a table with no copies seems to have some


def originals(x: Float[np.ndarray, "rows d"]) -> Int[np.ndarray, " rows"] | None:
    """Each row's first occurrence, or `None` if no row is a copy. Categories come as codes."""
    x = np.nan_to_num(x, nan=np.inf) + 0.0
    keys = x if x.shape[1] < 3 else x[:, :: -(-x.shape[1] // 50)]
    if x.shape[1] < 2 or any(len(np.unique(column)) == len(x) for column in keys.T):
        return None
    rows = np.ascontiguousarray(x).view(f"V{x[0].nbytes}").ravel()
    _, first, places, counts = np.unique(rows, True, True, True)
    if not len(repeated := np.flatnonzero(counts > 1)):
        return None
    distinct, shares, is_usual = x[first], np.empty((len(repeated), x.shape[1])), True
    for j, column in enumerate(distinct.T):
        levels, codes, tally = np.unique(column, return_inverse=True, return_counts=True)
        shares[:, j] = tally[codes[repeated]] / len(distinct)
        # A row of zeros, of gaps or of ceilings is common for a reason.
        ends = [0, np.inf, levels[0], levels[np.isfinite(levels)].max(initial=-np.inf)]
        is_usual &= np.isin(column[repeated], ends) | (shares[:, j] > _FINE)
    expected = len(x) * np.minimum(_NARROWING * shares, 1).prod(1)
    log_chances = np.log(np.maximum(special.gammainc(counts[repeated] - 1, expected), 1e-300))
    is_copy = ~is_usual & (log_chances < np.log(_CHANCE / len(x)))
    # Many pairs may each be only unlikely.
    doubtful = ~is_usual & (expected < 0.02)
    if doubtful.sum() > 10 + 10 * len(x) * np.median(expected[doubtful] if doubtful.any() else 1):
        is_copy |= doubtful
    is_copied = np.isin(places, repeated[is_copy])
    return np.where(is_copied, first[places], np.arange(len(x))) if is_copied.any() else None
