"""Rows with groups, known labels and weights, and their posteriors by enumeration."""

from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from tests.exactness import assert_mean
from tests.reference import exact

X = np.array([-1.6, -1.1, 0.2, 0.9, 1.7])
BASE = (0.0, 0.3, 2.0, 0.8)
SAID = {
    "groups": ["a", "b", "a", "b", "b"],
    "known": ["low", None, None, None, "high"],
    "weights": [1, 2, 1, 2, 1],
}
# Without weights there is room for a class of two rows, and for a third group.
LONGER = np.array([*X, -0.4, 2.5])
LONGER_SAID = {"groups": [*"ababbca"], "known": ["low", None, None, None, "high", "low", None]}


def rows_with(names):
    """The rows, and those arguments of `pk.sample`."""
    x, said = (X, SAID) if "weights" in names else (LONGER, LONGER_SAID)
    return x, {name: said[name] for name in names}


class Truth(NamedTuple):
    """Every partition of the copies, with its log weight and each row's first copy."""

    labels: np.ndarray
    log_joint: np.ndarray
    first: np.ndarray

    @property
    def chances(self):
        return special.softmax(self.log_joint)

    @property
    def log_evidence(self):
        return special.logsumexp(self.log_joint, 0)


def enumerated(law, evidence, x, groups=None, known=None, weights=None, concentration=0.7):
    """`law` is the ungrouped prior's, as a function of the sizes. `evidence` may give an array."""
    rows = np.repeat(np.arange(len(x)), 1 if weights is None else weights)
    law, block = cache(law), cache(lambda members: evidence(np.asarray(x)[rows[list(members)]]))
    if groups is None:
        prior = lambda labels: law(tuple(sorted(Counter(labels.tolist()).values())))  # noqa: E731
    else:
        prior = exact.hierarchical(law, concentration, np.array(groups)[rows])
    labels = np.array(exact.partitions(len(rows)))
    if known is not None:
        held = [place for place, row in enumerate(rows) if known[row] is not None]
        classes = np.array([known[row] for row in rows[held]])
        together = labels[:, held, None] == labels[:, None, held]
        labels = labels[(together == (classes[:, None] == classes)).all((1, 2))]
    log_joint = [
        prior(own) + sum(block(tuple(np.flatnonzero(own == k))) for k in range(own.max() + 1))
        for own in labels
    ]
    return Truth(labels, np.array(log_joint), np.searchsorted(rows, np.arange(len(x))))


def assert_posterior(post, truth, worst_error=0.01):
    """The number of clusters, the size of the largest, and which rows sit together."""
    i, j = np.triu_indices(len(truth.first), 1)
    counts = np.arange(1, truth.labels.shape[1] + 1)

    def events(clusters, largest, labels):
        each = [clusters[..., None] == counts, largest[..., None] == counts]
        return np.concatenate([*each, labels[..., i] == labels[..., j]], -1)

    largest = np.array([np.bincount(own).max() for own in truth.labels])
    exactly = truth.chances @ events(truth.labels.max(1) + 1, largest, truth.labels[:, truth.first])
    drawn = events(post.num_clusters, post.largest_cluster, post.labels)
    assert_mean(drawn, exactly.clip(0, 1), worst_error=worst_error)


ANY_DESIGN = ("groups", "known", "weights")
