"""Which columns part the clusters, and what sets each cluster apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pkjax.posterior.columns import Column
from pkjax.posterior.text import figure, one_line

Labels = Int[np.ndarray, " rows"]

_LEAST_STRENGTH = 0.5  # in SDs of the whole column
_MOST_MARKS = 3


class _Mark(NamedTuple):
    strength: float
    words: str


def parting_power(column: Column, labels: Labels) -> float:
    """The share of a column's variation that lies between the clusters, from 0 to 1.

    Numbers count by their ranks, so that a long tail does not decide.
    """
    features, own = _features(column, labels)
    if not len(own) or not (total := features.var(0).sum()):
        return 0.0
    return float(min(_means(features, own, labels.max() + 1)[own].var(0).sum() / total, 1))


def ranked(columns: list[Column], labels: Labels) -> list[Column]:
    """The columns, from the one that parts the clusters best."""
    return sorted(columns, key=lambda column: -round(parting_power(column, labels), 9))


def marks(columns: list[Column], labels: Labels) -> list[list[str]]:
    """For each cluster, a few phrases such as "high depth (17.2)", strongest first."""
    found = zip(*(_marks_in(column, labels) for column in columns), strict=True)
    strongest = (sorted(own, key=lambda mark: -mark.strength)[:_MOST_MARKS] for own in found)
    return [[mark.words for mark in own if mark.strength > _LEAST_STRENGTH] for own in strongest]


def _marks_in(column: Column, labels: Labels) -> list[_Mark]:
    size, name = labels.max() + 1, one_line(column.name)
    features, own = _features(column, labels)
    if not len(own):
        return [_Mark(0, "")] * size
    means, sizes = _means(features, own, size), np.bincount(own, minlength=size)[:, None]
    # Against the other rows, or the largest cluster could never stand out.
    others = (features.sum(0) - sizes * means) / np.maximum(len(own) - sizes, 1)
    gaps = (means - others) / (features.std(0) + 1e-12) * ((sizes > 0) & (sizes < len(own)))
    if column.levels:
        gaps *= means > 0.5
        return [
            _Mark(gap.max(), f"{name} {one_line(column.levels[code])} ({mean[code]:.0%})")
            for gap, mean, code in zip(gaps, means, gaps.argmax(1), strict=True)
        ]
    found = column.by_cluster(labels)
    spread = float(np.nan_to_num(found["sd"][0]))
    return [
        _Mark(abs(gap), f"{'high' if gap > 0 else 'low'} {name} ({figure(mean, spread)})")
        for gap, mean in zip(gaps[:, 0], found["mean"], strict=True)
    ]


def _features(column: Column, labels: Labels) -> tuple[Float[np.ndarray, "seen features"], Labels]:
    seen = np.flatnonzero(~np.isnan(column.values))
    if column.levels:
        seen = seen[:: -(-len(seen) * len(column.levels) // 2**23) or 1]
        return 1.0 * (column.values[seen, None] == np.arange(len(column.levels))), labels[seen]
    _, which, counts = np.unique(column.values[seen], return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[which, None], labels[seen]


def _means(features: np.ndarray, labels: Labels, size: int) -> Float[np.ndarray, "size features"]:
    sums = np.stack([np.bincount(labels, feature, size) for feature in features.T], 1)
    return sums / np.maximum(np.bincount(labels, minlength=size), 1)[:, None]
