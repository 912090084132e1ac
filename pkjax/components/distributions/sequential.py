"""One latent value of a normal or Student row given some others, one of which is taken at a time.

A cell that is known only within bounds is integrated out over a few evenly spread points, as in
the simulator of Geweke, Hajivassiliou and Keane.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from pkjax.components.rows import Data

POINTS = 16
_STRIDES = np.array([1, 7, 5, 3, 9, 11, 13, 15])  # of a lattice, for one bounded cell after another

Terms = Float[np.ndarray, "atoms rows points"]


class Last(NamedTuple):
    """The log density of the cells given, and the law of the last value, in its own SDs."""

    log_density: Terms
    loc: Terms
    scale: Terms
    df: Float[np.ndarray, "atoms 1 1"] | None


def last_given_the_others(correlation: np.ndarray, df: np.ndarray | None, cells: Data) -> Last:
    """`cells` are standardised, with axes (atoms, rows, columns). All rows have the same bounded."""
    k = cells.values.shape[-1]
    is_bounded = (cells.low < cells.high)[0, 0]
    order = np.append(np.argsort(is_bounded, kind="stable"), k)
    root = np.linalg.cholesky(correlation[:, order][:, :, order] + 1e-13 * np.eye(k + 1))
    noises: list[np.ndarray] = []
    total = np.zeros((*cells.values.shape[:2], 1))
    nu, squares = None if df is None else df[:, :, None], 0.0
    for step, j in enumerate(order):
        loc: Any = sum(root[:, step, i, None, None] * noise for i, noise in enumerate(noises))
        stretch = 1.0 if nu is None else np.sqrt((nu - step + squares) / nu)
        scale = root[:, step, step, None, None] * stretch
        if j == k:
            break
        value, low, high = ((a[..., j, None] - loc) / scale for a in cells)
        if is_bounded[j]:
            stride = _STRIDES[is_bounded[:j].sum() % len(_STRIDES)]
            value, term = _within(
                low, high, nu, (stride * np.arange(POINTS) % POINTS + 0.5) / POINTS
            )
        else:
            term = _log_density(value, nu) - np.log(scale)
        noises.append(value * stretch)
        total = total + term
        if nu is not None:
            nu, squares = nu + 1, squares + noises[-1] ** 2
    return Last(*np.broadcast_arrays(total, loc, scale), nu)


def below(z: np.ndarray, df: np.ndarray | None) -> np.ndarray:
    return special.ndtr(z) if df is None else special.stdtr(df, z)


def _log_density(z: np.ndarray, df: np.ndarray | None) -> np.ndarray:
    if df is None:
        return -(z**2 + np.log(2 * np.pi)) / 2
    return -(df + 1) / 2 * np.log1p(z**2 / df) - special.betaln(df / 2, 0.5) - np.log(df) / 2


def _within(low: Any, high: Any, df: Any, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles between two bounds, and the log of their chance. The lower tail keeps its digits."""
    sign = np.where(low > -high, -1, 1)
    ends = below(sign * low, df), below(sign * high, df)
    at = np.clip(ends[0] + shares * (ends[1] - ends[0]), 1e-300, 1 - 1e-16)
    values = special.ndtri(at) if df is None else special.stdtrit(df, at)
    return np.clip(sign * values, low, high), np.log(abs(ends[1] - ends[0]) + 1e-300)
