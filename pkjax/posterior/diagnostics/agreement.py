"""Whether the chains tell the same story of the clusters, and on which rows they do not."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pkjax.posterior.clustering.contingency import (
    LOSSES,
    Ensemble,
    Labels,
    in_order_of_appearance,
    rand_index,
)
from pkjax.posterior.clustering.point_estimate import PointEstimate
from pkjax.posterior.clustering.search import quick_search
from pkjax.posterior.draws import Draws

_DRAWS = 320  # over all the chains
_ROWS = 1500  # on which the halves' clusterings are compared
_GAP = 0.5  # between two chains' mean overlaps, for a row in dispute


class Agreement(NamedTuple):
    """How far the chains agree.

    Attributes:
        index: the adjusted Rand index between the best clusterings of one half of the chains and
            of the other, for the worse of two ways to halve them.
        disputed: the rows that keep quite different company in different chains, worst first.
    """

    index: float  # type: ignore[assignment]
    disputed: Int[np.ndarray, " some"]


def agreement(draws: Draws, estimate: PointEstimate) -> Agreement:
    """Of the chains, or of the two halves of a lone chain."""
    labels = draws.labels
    if len(labels) == 1:
        half = -(-labels.shape[1] // 2)
        labels = np.concatenate([labels[:, :half], labels[:, -half:]])
    chains, stored, n = labels.shape
    labels = labels[:, :: -(-stored // max(min(_DRAWS, 2**23 // n) // chains, 4))]
    rows = np.sort(np.random.default_rng(0).choice(n, min(n, _ROWS), replace=False))
    some, order = labels[..., rows], np.arange(chains)
    halvings = [order % 2 == 0, *[order < chains // 2] * (chains > 2)]
    central = partial(_central, estimate=estimate.of_rows(rows))
    index = min(adjusted_rand(central(some[half]), central(some[~half])) for half in halvings)
    # Against each of two draws, since any one would hide a dispute between two others.
    references = labels[0, -1], labels[-1, -1]
    gaps = [np.ptp([_overlaps(own, one).mean(0) for own in labels], axis=0) for one in references]
    gap = np.max(gaps, 0)
    return Agreement(index, np.argsort(-gap, kind="stable")[: (gap > _GAP).sum()])


def adjusted_rand(a: Labels, b: Labels) -> float:
    """One for equal clusterings, and about zero for unrelated ones (Hubert and Arabie 1985)."""

    def pairs(labels: np.ndarray) -> float:
        sizes = np.unique(labels, return_counts=True)[1]
        return float(sizes @ (sizes - 1.0))

    return float(rand_index(pairs(a), pairs(b), pairs(a * (b.max() + 1.0) + b), len(a)))


def _central(labels: Int[np.ndarray, "chain draw rows"], estimate: PointEstimate) -> Labels:
    drawn = in_order_of_appearance(labels.reshape(-1, labels.shape[-1]))
    ensemble = Ensemble(np.ascontiguousarray(drawn.T), np.ones(len(drawn)))
    return estimate.find(ensemble, LOSSES["vi"], quick_search)[0]


def _overlaps(drawn: Int[np.ndarray, "draw rows"], other: Labels) -> Float[np.ndarray, "draw rows"]:
    """The Jaccard index of each row's cluster in each draw with its cluster in `other`."""
    found, other = np.empty(drawn.shape), other.astype(int)
    theirs = np.bincount(other)[other]
    for overlap, labels in zip(found, drawn.astype(int), strict=True):
        cells = labels * (other.max() + 1) + other
        shared = np.bincount(cells)[cells]
        overlap[:] = shared / (np.bincount(labels)[labels] + theirs - shared)
    return found
