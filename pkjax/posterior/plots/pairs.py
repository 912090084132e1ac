"""The pairs of columns whose plots show the clusters best."""

from collections import Counter
from itertools import combinations

import numpy as np
from jaxtyping import Float, Int

from pkjax.posterior.clustering.marks import Labels, ranked, ranks
from pkjax.posterior.columns import Column
from pkjax.posterior.plots.style import sample_rows

_CANDIDATES = 16
_ROWS = 4000
_MOST_USES = 2  # of one column
_LEAST_SCORE = 0.3  # as a share of the best
_CATEGORY_WEIGHT = 0.6  # a plot of categories shows little that their shares do not


def best_pairs(columns: list[Column], labels: Labels, most: int) -> list[tuple[Column, Column]]:
    """Up to `most` pairs, best first. Two columns that say the same are no better than one."""
    columns, rows = ranked(columns, labels)[:_CANDIDATES], sample_rows(len(labels), _ROWS)
    features = [_features(column, rows) for column in columns]
    scores = {}
    for pair in combinations(range(len(columns)), 2):
        both = np.hstack([features[j] for j in pair])
        seen = ~np.isnan(both).any(1)
        if seen.any():
            weight = seen.mean() * _CATEGORY_WEIGHT ** sum(bool(columns[j].levels) for j in pair)
            # With one cluster nothing is parted, and the weight alone decides.
            scores[pair] = weight * (round(_parted(both[seen], labels[rows][seen]), 9) + 1e-6)
    chosen, uses, best = [], Counter[int](), max(scores.values(), default=0)
    for pair in sorted(scores, key=lambda pair: -scores[pair]):
        if scores[pair] >= _LEAST_SCORE * best and all(uses[j] < _MOST_USES for j in pair):
            chosen.append((columns[pair[0]], columns[pair[1]]))
            uses.update(pair)
    return chosen[:most]


def _features(column: Column, rows: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some features"]:
    values = column.values[rows]
    missing = np.isnan(values)
    if column.levels:
        return np.where(missing[:, None], np.nan, values[:, None] == np.arange(len(column.levels)))
    values[~missing] = ranks(values) / len(values)
    return values[:, None]


def _parted(features: Float[np.ndarray, "rows features"], labels: Labels) -> float:
    """The shares of variation between the clusters in the best two directions, as a plot has."""
    centred = features - features.mean(0)
    sums = np.stack([np.bincount(labels, feature) for feature in centred.T], 1)
    between = sums.T @ (sums / np.maximum(np.bincount(labels), 1)[:, None])
    spreads, directions = np.linalg.eigh(centred.T @ centred)
    varied = spreads > 1e-9
    whitening = directions[:, varied] / np.sqrt(spreads[varied])
    return float(np.linalg.eigvalsh(whitening.T @ between @ whitening)[-2:].sum())
