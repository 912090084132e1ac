"""Marginal likelihoods and expected losses by enumeration, sharing no code with pkjax.

A block of a partition is a bit mask of its rows, so each block is weighed only once.
"""

from functools import cache

import numpy as np
from scipy import special

from tests.reference import exact


@cache
def _partitions(n):
    labels = np.array(exact.partitions(n))
    return labels, masks(labels)


def masks(labels):
    """Each block of each partition as a bit mask, padded with zeros."""
    bits = 2 ** np.arange(labels.shape[-1])
    return np.stack([(labels == k) @ bits for k in range(labels.max() + 1)], -1)


def log_marginal_likelihood(prior, evidence, x):
    """log p(x), for a normalised `prior` and an `evidence` from `exact`."""
    n = len(x)
    blocks = _partitions(n)[1]
    each = [0.0] + [evidence(x[(mask >> np.arange(n)) % 2 == 1]) for mask in range(1, 2**n)]
    shapes, which = np.unique(np.sort(np.bitwise_count(blocks)), axis=0, return_inverse=True)
    log_prior = np.array([prior(sizes[sizes > 0].tolist()) for sizes in shapes])
    return special.logsumexp(log_prior[which.ravel()] + np.array(each)[blocks].sum(1))


def distance(a, b, loss):
    """The variation of information in bits, or the share of pairs on which labellings differ."""
    same_a, same_b = a[:, None] == a, b[:, None] == b
    if loss == "binder":
        return (same_a != same_b).sum() / max(len(a) * (len(a) - 1), 1)
    return np.log2(same_a.sum(1) * same_b.sum(1) / (same_a & same_b).sum(1) ** 2).mean()


def expected_losses(draws, loss):
    """Every partition of the rows, and its mean distance from `draws` (draws, rows)."""
    n = draws.shape[1]
    labels, blocks = _partitions(n)
    share = np.bincount(masks(draws).ravel(), minlength=2**n) / len(draws)
    overlap = np.bitwise_count(np.arange(2**n)[:, None] & np.arange(2**n)).astype(float)
    if loss == "binder":
        term = overlap * (overlap - 1) / max(n * (n - 1), 1)
    else:
        term = special.xlogy(overlap, overlap) / (n * np.log(2))
    return labels, (term[-1] - 2 * term @ share)[blocks].sum(1) + term[-1] @ share
