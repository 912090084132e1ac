"""The scales on which a wide table's columns are compared."""

import numpy as np
from jaxtyping import Float, Int

Matrix = Float[np.ndarray, "rows d"]

_SKEW_ROWS, _FEWEST_POSITIVE = 1000, 5


def skewed_amounts(x: Matrix) -> tuple[Int[np.ndarray, " skewed"], Float[np.ndarray, " skewed"]]:
    """The columns that are nearer normal as log(x + offset), and their offsets."""
    least = np.nanmin(x, 0)
    places = np.flatnonzero((least >= 0) & (np.nanmax(x, 0) > least) & ~_share_a_scale(x))
    some = x[np.ix_(np.random.default_rng(0).permutation(len(x))[:_SKEW_ROWS], places)]
    some = np.sort(some, 0)
    seen, zeros, each = (~np.isnan(some)).sum(0), (some == 0).sum(0), np.arange(len(places))
    # With an offset among the low cells, zeros lie just below the rest.
    lows = some[np.minimum(zeros + (seen - zeros) // 10, len(some) - 1), each]
    offsets = np.where(least[places] > 0, 0, lows)
    some = np.minimum(some, some[(seen - 1) * 99 // 100, each])  # lest one wild cell decide
    is_usable = seen - zeros >= _FEWEST_POSITIVE
    some, places, offsets = some[:, is_usable], places[is_usable], offsets[is_usable]
    plain, logged = _skewness(some), _skewness(np.log(some + offsets))
    is_skewed = (plain > 1) & (abs(logged) < plain)
    return places[is_skewed], offsets[is_skewed]


def _skewness(x: Matrix) -> np.ndarray:
    z = (x - np.nanmean(x, 0)) / np.maximum(np.nanstd(x, 0), 1e-300)
    return np.nanmean(z**3, 0)


def _share_a_scale(x: Matrix) -> np.bool_:
    """As pixels or answers do, on which a column that hardly varies matters little."""
    tops = np.nanmax(x, 0)
    return ((tops == tops.max()).mean() > 0.5) & (np.ptp(np.nanmin(x, 0)) == 0)


def location_and_scale(x: Matrix) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.nanquantile(x, [0.002, 0.998], axis=0, method="nearest")
    tame = np.where(high > low, np.clip(x, low, high), x)
    centre, spread = np.nanmean(tame, 0), np.nanstd(tame, 0)
    if _share_a_scale(x):
        spread = np.full_like(spread, spread.mean())
    return centre, np.where(spread > 0, spread, 1.0)
