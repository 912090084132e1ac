"""The mean and variance of a cell as it is written, from those of its latent normal value."""

import numpy as np
from scipy import special

# With an unknown variance on the log scale, an amount or a count has no finite mean. So in a mean
# it counts as at most this many times the largest cell of its column.
FURTHEST_MULTIPLE = 10
_SUMMED_COUNTS = 32  # beyond them, rounding no longer shifts a mean


def amount_moment(order: int, loc: np.ndarray, scale: np.ndarray, largest: float) -> np.ndarray:
    return _limited(order, loc, scale, _limit(largest))


def count_moment(order: int, loc: np.ndarray, scale: np.ndarray, largest: float) -> np.ndarray:
    """Of exp(z) - 1, rounded and no less than zero."""
    head = np.zeros_like(loc)
    for k in range(1, _SUMMED_COUNTS + 1):
        head += (k**order - (k - 1) ** order) * special.ndtr((loc - np.log(k + 0.5)) / scale)
    ends = _SUMMED_COUNTS + 1, max(_limit(largest), _SUMMED_COUNTS) + 1

    def beyond(order: int) -> np.ndarray:
        return _limited(order, loc, scale, ends[1]) - _limited(order, loc, scale, ends[0])

    return head + (beyond(1) if order == 1 else beyond(2) - 2 * beyond(1))


def rating_moment(order: int, loc: np.ndarray, scale: np.ndarray, span: int) -> np.ndarray:
    """Of z, rounded and held between zero and `span`."""
    total = np.zeros_like(loc)
    for k in range(1, span + 1):
        total += (k**order - (k - 1) ** order) * special.ndtr((loc - k + 0.5) / scale)
    return total


def _limit(largest: float) -> float:
    return FURTHEST_MULTIPLE * largest if largest > 0 else 1e100


def _limited(order: int, loc: np.ndarray, scale: np.ndarray, most: float) -> np.ndarray:
    """E min(exp z, most)^order."""
    end = (np.log(most) - loc) / scale
    below = order * loc + (order * scale) ** 2 / 2 + special.log_ndtr(end - order * scale)
    return np.exp(np.minimum(below, order * np.log(most))) + most**order * special.ndtr(-end)
