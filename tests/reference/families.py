"""Log marginal likelihoods of one cluster's rows, for the families that `exact` leaves out.

NumPy and SciPy only, and by other routes than the library's. NaN is a missing cell.
"""

import numpy as np
from scipy import special, stats


def by_column(*evidences):
    """Independent columns, each with its own evidence, and missing cells left out."""

    def evidence(x):
        columns = [column[~np.isnan(column)] for column in x.reshape(len(x), -1).T]
        pairs = zip(evidences, columns, strict=True)
        return sum(one(column) for one, column in pairs if len(column))

    return evidence


def poisson(shape, rate):
    def evidence(x):  # one row after another, each negative binomial given those before
        shapes, rates = shape + np.cumsum(x) - x, rate + np.arange(len(x))
        return stats.nbinom.logpmf(x, shapes, rates / (rates + 1)).sum()

    return evidence


def categorical(num_levels, concentration):
    def evidence(x):
        weights = np.full(num_levels, float(concentration))
        seen = weights + np.bincount(x.astype(int), minlength=num_levels)
        log_beta = lambda a: special.gammaln(a).sum() - special.gammaln(a.sum())  # noqa: E731
        return log_beta(seen) - log_beta(weights)

    return evidence


def regression(loc, kappa, shape, rate, slope_loc, slope_kappa, centre, response):
    def evidence(x):  # the responses are jointly Student t
        covariates = np.delete(x, response, axis=1) - centre
        cov = np.eye(len(x)) + 1 / kappa + (covariates / slope_kappa) @ covariates.T
        mean = loc + (covariates * slope_loc).sum(1)
        return stats.multivariate_t.logpdf(x[:, response], mean, cov * rate / shape, df=2 * shape)

    return evidence
