"""A normal row's missing cells given its others, some of which are known only within bounds."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from pkjax.components.rows import Data

Matrices = Float[np.ndarray, "rows d d"]
Gaps = Float[np.ndarray, "rows missing"]

_FORGOTTEN = 0.003  # of a standard deviation
_MOST_SWEEPS = 200


def given_the_rest(
    random: np.random.Generator,
    precision: Matrices,
    cells: Data,
    missing: Int[np.ndarray, "rows missing"],
) -> tuple[Gaps, Gaps]:
    """The mean and SD of the `missing` cells, in rows of mean zero and unit variances.

    A cell with bounds is first drawn between them. A missing one must be zero, bounds and all.
    """
    across = precision[np.arange(len(missing))[:, None], missing]
    covariance = np.linalg.inv(np.take_along_axis(across, missing[:, None], 2))
    slopes, z = covariance @ across, cells.values
    if (cells.low < cells.high).any():
        z = _within_bounds(random, precision - across.mT @ slopes, cells)
    return -np.einsum("rmd,rd->rm", slopes, z), np.sqrt(covariance.diagonal(0, 1, 2))


def _within_bounds(random: np.random.Generator, precision: Matrices, cells: Data) -> np.ndarray:
    """Gibbs sweeps of each row, until it has forgotten its start.

    `lag` follows a small shift of the start through the sweeps. A cell passes on only the share of
    a shift that its bounds leave of its variance, so a finely rounded row needs one sweep.
    """
    found, rows = cells.values.copy(), np.arange(len(precision))
    z, low, high = found.copy(), cells.low, cells.high
    diagonal = np.where(low < high, precision.diagonal(0, 1, 2), 1)
    free = np.minimum((high - low) ** 2 * diagonal / 12, 1)
    lag = np.minimum(high - low, 1) * random.choice([-1, 1], z.shape)
    for _ in range(_MOST_SWEEPS):
        for j in np.flatnonzero((low < high).any(0)):
            weights, sd = precision[:, j] / diagonal[:, j, None], diagonal[:, j] ** -0.5
            mean = z[:, j] - np.einsum("rd,rd->r", weights, z)
            drawn = _truncated(random, (low[:, j] - mean) / sd, (high[:, j] - mean) / sd)
            z[:, j] = np.clip(mean + sd * drawn, low[:, j], high[:, j])
            lag[:, j] = free[:, j] * (lag[:, j] - np.einsum("rd,rd->r", weights, lag))
        found[rows] = z
        if not (left := abs(lag).max(1) > _FORGOTTEN).any():
            break
        if left.mean() < 0.5:
            each = rows, z, low, high, precision, diagonal, free, lag
            rows, z, low, high, precision, diagonal, free, lag = (a[left] for a in each)
    return found


def _truncated(random: np.random.Generator, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Standard normals between bounds, by inversion in the lower tail, which keeps its digits."""
    flip = high > -low
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    below, above = special.ndtr(low), special.ndtr(high)
    z = special.ndtri(below + random.random(len(low)) * (above - below))
    return np.where(flip, -1, 1) * np.where(np.isfinite(z), z, high)
