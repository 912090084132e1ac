"""The weak priors that `from_data(learn=True)` puts on a base, so that the clusters set it."""

from typing import Any

import numpy as np

from pkjax._unknowns import Distribution
from pkjax.components.slants import num_pairs

MEAN_WIDTH = 0.3  # a cluster's variance, as a share of its column's
_LEAST_WIDTH = 1e-12
_SLANTED_COLUMNS = 8  # the most; the pairs of more would crowd the widths out of a sweep's steps


def exponential(mean: Any) -> Distribution:
    return _laws().Exponential(1 / mean)


def log_normal(median: Any, log_sd: float) -> Distribution:
    return _laws().LogNormal(np.log(median), log_sd)


def kappa() -> Distribution:
    """Small where the clusters are far apart for their widths."""
    return _laws().Gamma(0.5, 1.0)


def df(columns: int) -> Distribution:
    """Large where the clusters have one shape. Above columns + 1, a covariance has a mean."""
    least = columns + 1.0
    return _laws().LeftTruncatedDistribution(_laws().Cauchy(least, float(columns)), least)


def widths(least: np.ndarray) -> Distribution:
    """Exponential above a floor, without which columns that fix one another would reach zero."""
    least = np.clip(least, _LEAST_WIDTH, MEAN_WIDTH)
    return _laws().LeftTruncatedDistribution(_laws().Laplace(0.0, MEAN_WIDTH), least)


def slants(columns: int) -> Distribution | None:
    """Narrower with more columns, where a freely learned shape cuts real classes into many."""
    if not 1 < columns <= _SLANTED_COLUMNS:
        return None
    return _laws().Normal(np.zeros(num_pairs(columns)), 1.2 / columns)


def _laws() -> Any:
    import numpyro.distributions

    return numpyro.distributions
