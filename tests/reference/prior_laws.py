"""Normalised laws of partitions, and posteriors of hyperparameters, by enumeration.

It builds on exact.py and, like it, shares no code with pkjax.
"""

from collections import Counter
from functools import cache

import numpy as np
from scipy import special

from tests.reference import exact


def sizes_of(labels):
    return tuple(sorted(Counter(labels).values()))


@cache
def shapes(n):
    """The block sizes that partitions of n items have, and how many have each."""
    found = Counter(map(sizes_of, exact.partitions(n)))
    return list(found), np.array(list(found.values()))


def log_probabilities(prior, n):
    """The log probability of one partition of each shape, from one of exact.py's priors."""
    sizes, multiplicity = shapes(n)
    log_p = np.array([prior(shape) for shape in sizes])
    return log_p - special.logsumexp(log_p, b=multiplicity)


def num_clusters(prior, n):
    sizes, multiplicity = shapes(n)
    p = multiplicity * np.exp(log_probabilities(prior, n))
    return np.bincount([len(shape) - 1 for shape in sizes], p)


def log_beta(a, b):
    """As in exact.py, but on coarser grids, for tests that need many values of a and b."""
    log_u = np.linspace(-30, 24, 541)
    rate = a + np.exp(log_u)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    log_span = np.log1p(b / rate)[:, None]
    shifted = rate[:, None] * np.exp(log_span * (nodes + 1) / 2)

    @cache
    def log_moment(m):
        terms = special.zeta(m + 1, shifted) * shifted * log_span / 2
        return special.gammaln(m + 1) + np.log(terms @ weights)

    def weight(sizes):
        curve = sum(sizes) * log_u + special.betaln(rate, b)
        return special.logsumexp(curve + sum(log_moment(m) for m in sizes))

    return weight


def pitman_yor_num_clusters(sigma, theta, n):
    """By the Chinese restaurant, one customer at a time."""
    law, k = np.eye(n)[0], np.arange(1, n + 1)
    for assigned in range(1, n):
        opens = law * (theta + k * sigma) / (theta + assigned)
        law = law - opens + np.append(0, opens[:-1])
    return law


class Enumeration:
    """Every partition of the points `x` with its marginal likelihood, for use with many priors."""

    def __init__(self, evidence, x):
        self.n, found = len(x), exact.partitions(len(x))
        block = cache(lambda members: evidence(np.asarray(x)[list(members)]))
        self.labels = np.array(found)
        self.shape = np.array([shapes(self.n)[0].index(sizes_of(row)) for row in found])
        blocks = (
            [tuple(np.flatnonzero(row == k)) for k in range(row.max() + 1)] for row in self.labels
        )
        self.likelihood = np.exp([sum(map(block, members)) for members in blocks])

    def joint(self, prior):
        """p(partition, data) for each partition."""
        return np.exp(log_probabilities(prior, self.n))[self.shape] * self.likelihood

    def log_marginal_likelihood(self, prior):
        return np.log(self.joint(prior).sum())

    def posterior(self, priors, weights):
        """Under a mixture of priors: P(each prior), P(K = 1..n) and the co-clustering matrix."""
        joint = np.array([w * self.joint(prior) for prior, w in zip(priors, weights, strict=True)])
        joint /= joint.sum()
        same = self.labels[:, :, None] == self.labels[:, None, :]
        p = joint.sum(0)
        return joint.sum(1), np.bincount(self.labels.max(1), p), np.einsum("p,pij->ij", p, same)


def quadrature(law, size):
    """Gauss-Legendre nodes and weights for a SciPy distribution with bounded support."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    low, high = law.support()
    nodes = low + (high - low) * (nodes + 1) / 2
    return nodes, weights * (high - low) / 2 * law.pdf(nodes)


def next_row(prior, sizes):
    """The chance that one more row joins each block and, last, that it opens a new one."""
    grown = [(*sizes[:k], sizes[k] + 1, *sizes[k + 1 :]) for k in range(len(sizes))]
    return special.softmax([prior(shape) for shape in [*grown, (*sizes, 1)]])
