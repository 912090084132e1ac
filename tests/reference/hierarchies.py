"""Exact posteriors with further unknowns: enumeration of the partitions, and quadrature.

Like `exact.py`, this needs NumPy and SciPy only and shares no code with any sampler.
"""

from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from tests.reference import exact


class Truth(NamedTuple):
    p_num_clusters: np.ndarray
    together: np.ndarray
    sigma_moments: np.ndarray  # the means of σ and σ²
    centre_moments: np.ndarray  # the same, for the base's mean


def _moments(nodes, p):
    return np.array([p @ nodes, p @ nodes**2])


def unknown_sigma_and_centre(log_eppf, sigma_law, evidence, centre_law, x):
    """`log_eppf(sigma)` maps sizes to a normalised log probability; `evidence(centre)` a block."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    sigmas = (nodes + 1) / 2
    nodes, centre_weights = np.polynomial.legendre.leggauss(32)
    centres = centre_law.mean() + 5 * centre_law.std() * nodes
    priors, bases = [log_eppf(sigma) for sigma in sigmas], [evidence(c) for c in centres]
    of_sizes = cache(lambda sizes: np.array([prior(sizes) for prior in priors]))
    of_block = cache(lambda rows: np.array([base(x[list(rows)]) for base in bases]))

    labels = np.array(exact.partitions(len(x)))
    by_sigma = np.array([of_sizes(_sizes(row)) for row in labels])
    by_centre = np.array(
        [sum(of_block(tuple(np.flatnonzero(row == k))) for k in set(row)) for row in labels]
    )
    by_sigma += np.log(weights) + sigma_law.logpdf(sigmas)
    by_centre += np.log(centre_weights) + centre_law.logpdf(centres)
    p = special.softmax(special.logsumexp(by_sigma, 1) + special.logsumexp(by_centre, 1))
    return Truth(
        np.bincount(labels.max(1), p, len(x)),
        np.einsum("p,pij->ij", p, labels[:, :, None] == labels[:, None, :]),
        _moments(sigmas, p @ special.softmax(by_sigma, 1)),
        _moments(centres, p @ special.softmax(by_centre, 1)),
    )


def _sizes(labels):
    return tuple(sorted(Counter(labels.tolist()).values()))


def normalised(weight, n):
    """A weight on the partitions of n rows, divided by its sum over them all."""
    weight, tally = cache(weight), _tally(n)
    total = special.logsumexp([weight(sizes) for sizes in tally], b=list(tally.values()))
    return lambda sizes: weight(sizes) - total


@cache
def _tally(n):
    return Counter(_sizes(np.array(labels)) for labels in exact.partitions(n))


def student_t(df, loc_law, scale_law):
    """A block's log marginal likelihood under Student's t, over a grid of locations and scales."""
    loc = np.linspace(*loc_law.ppf([1e-7, 1 - 1e-7]), 400)[:, None]
    log_scale = np.linspace(*np.log(scale_law.ppf([1e-7, 1 - 1e-7])), 80)
    log_base = loc_law.logpdf(loc) + scale_law.logpdf(np.exp(log_scale)) + log_scale
    log_base -= special.logsumexp(log_base)
    of_point = cache(lambda point: stats.t.logpdf(point, df, loc, np.exp(log_scale)))
    return lambda x: special.logsumexp(log_base + sum(of_point(point) for point in x))
