"""Posteriors with an unknown base or latent cells, by quadrature. NumPy and SciPy only."""

from functools import cache

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from tests.reference import exact
from tests.reference.evidence import masks


def uniforms(dimensions, log2_points):
    return qmc.Sobol(dimensions, seed=0).random_base2(log2_points).T


def _log_joint(prior, evidences, x):
    n, prior = len(x), cache(prior)
    labels = np.array(exact.partitions(n))
    members = [(mask >> np.arange(n)) % 2 == 1 for mask in range(1, 2**n)]
    blocks = np.array([[0.0, *(evidence(x[rows]) for rows in members)] for evidence in evidences])
    log_prior = np.array([prior(tuple(sorted(np.bincount(row)))) for row in labels])
    return labels, blocks[:, masks(labels)].sum(-1) + log_prior


def over_bases(prior, evidences, x):
    """P(K), co-clustering and each base's posterior weight, for equally likely bases."""
    labels, log_joint = _log_joint(prior, evidences, x)
    joint = special.softmax(log_joint)
    together = np.einsum("p,pij->ij", joint.sum(0), labels[:, :, None] == labels[:, None])
    return np.bincount(labels.max(1), joint.sum(0), len(x)), together, joint.sum(1)


def log_marginal(prior, evidences, x):
    return special.logsumexp(_log_joint(prior, evidences, x)[1]) - np.log(len(evidences))


def by_rows(log_likelihoods):
    """An evidence of row numbers, from each row's log likelihood at each node of the base."""
    size = np.log(log_likelihoods.shape[1])
    return lambda rows: special.logsumexp(log_likelihoods[rows.astype(int)].sum(0)) - size


def log_cell(low, high, mean, sd):
    """A normal's log density where the bounds meet, and else its log probability between them."""
    if low == high:
        return stats.norm.logpdf(low, mean, sd)
    chance = special.ndtr((high - mean) / sd) - special.ndtr((low - mean) / sd)
    return np.log(np.maximum(chance, 1e-300))


def normal_cells(loc, kappa, shape, rate, bounds):
    """For one column, with each row's bounds on the latent scale."""
    u = uniforms(2, 16)
    sd = stats.gamma.ppf(u[0], shape, scale=1 / rate) ** -0.5
    mean = loc + sd / np.sqrt(kappa) * special.ndtri(u[1])
    return by_rows(np.array([log_cell(*cell, mean, sd) for cell in bounds]))


def bivariate_cells(loc, kappa, df, scale_matrix, first, bounds):
    """For two columns. The first is exact or NaN, and the second lies within bounds."""
    u, ((a, b), (_, c)) = uniforms(5, 18), scale_matrix
    # An inverse Wishart, as the first column's variance and the second's regression on it.
    variance, noise = a / stats.chi2.ppf(u[0], df - 1), (c - b * b / a) / stats.chi2.ppf(u[1], df)
    z = special.ndtri(u[2:])
    slope = b / a + np.sqrt(noise / a) * z[0]
    mean = loc[0] + np.sqrt(variance / kappa) * z[1]
    other = loc[1] + slope * (mean - loc[0]) + np.sqrt(noise / kappa) * z[2]

    def row(x, cell):
        if np.isnan(x):
            return log_cell(*cell, other, np.sqrt(noise + slope**2 * variance))
        given = log_cell(*cell, other + slope * (x - mean), np.sqrt(noise))
        return given + stats.norm.logpdf(x, mean, np.sqrt(variance))

    return by_rows(np.array([row(x, cell) for x, cell in zip(first, bounds, strict=True)]))
