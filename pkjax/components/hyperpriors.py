"""The priors that `from_data(learn=True)` puts on a base, so that the clusters set it."""

from typing import Any

import numpy as np

from pkjax._hyperpriors import Distribution
from pkjax.components.maths.correlations import num_pairs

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


# The rest are for a full covariance matrix. Left vague, they let a short table's clusters differ in
# shape and not in place, which describes one heavy-tailed group where there are two that overlap.


def joint_kappa() -> Distribution:
    """Centres are expected to lie some five of a cluster's widths from the middle."""
    return exponential(0.04)


def df(columns: int) -> Distribution:
    """Clusters are expected to be alike in shape. Above columns + 1, a covariance has a mean."""
    least = columns + 1.0
    return _normal_above(least, least + 3.0 * columns, float(columns))


def widths(least: np.ndarray) -> Distribution:
    """Above a floor, without which columns that fix one another would reach zero."""
    return _normal_above(np.clip(least, _LEAST_WIDTH, MEAN_WIDTH), 0.5, 0.25)


def slants(columns: int) -> Distribution | None:
    """Narrower with more columns, where a freely learned shape cuts real classes into many."""
    if not 1 < columns <= _SLANTED_COLUMNS:
        return None
    return _laws().Normal(np.zeros(num_pairs(columns)), 1.2 / columns)


def _normal_above(least: Any, loc: float, scale: float) -> Distribution:
    return _laws().LeftTruncatedDistribution(_laws().Normal(loc, scale), least)


def _laws() -> Any:
    import numpyro.distributions

    return numpyro.distributions
