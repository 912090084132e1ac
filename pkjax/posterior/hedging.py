"""Parting the rows where the least loss would leave them together, though few draws do.

If the draws agree that there are two clusters but not on the border, one cluster is a safe bet
under either loss. A reader would take it to say that there is no structure.
"""

import numpy as np

from pkjax.posterior.contingency import LOSSES, Ensemble, Labels, Table
from pkjax.posterior.draws import blocks

PARTED = 0.2  # a clustering is parted if this share of the rows lies outside its largest cluster
MOST_DRAWS = 2 / 3
LEAST_INDEX = 0.25  # or the draws part the rows in unrelated ways, and any one would mislead

_STARTS = 16
_PASSES = 10


def unhedged(ensemble: Ensemble, labels: Labels, table: Table) -> tuple[Labels, Table]:
    """The same clustering, or a parted one if it is not parted and most of the draws are."""
    most = (1 - PARTED) * ensemble.num_rows
    largest = np.zeros(ensemble.num_draws)
    np.maximum.at(largest, ensemble.cell_draw, table.sum(0))
    if np.bincount(labels).max() < most or ensemble.weights @ (largest < most) <= MOST_DRAWS:
        return labels, table
    draws = np.flatnonzero(largest < most)
    starts = ensemble.labels[:, draws[:: -(-len(draws) // _STARTS)]].T
    each = (_with_table(ensemble, start) for start in starts)
    parted = max(each, key=lambda start: _mean_index(ensemble, *start))
    for _ in range(_PASSES):
        moved = _nearest_clusters(ensemble, *parted)
        if np.bincount(moved).max() >= most or np.array_equal(moved, parted[0]):
            break
        parted = _with_table(ensemble, moved)
    return parted if _mean_index(ensemble, *parted) > LEAST_INDEX else (labels, table)


def _mean_index(ensemble: Ensemble, labels: Labels, table: Table) -> float:
    """The adjusted Rand index of a parted clustering with a draw, on average."""
    pairs, n = LOSSES["binder"].term, ensemble.num_rows
    ours = pairs(np.bincount(labels)).sum()
    theirs = np.bincount(ensemble.cell_draw, pairs(table.sum(0)))
    both = np.bincount(ensemble.cell_draw[table.indices], pairs(table.data))
    by_chance = ours * theirs / (n * (n - 1.0))
    room = (ours + theirs) / 2 - by_chance
    return ensemble.weights @ np.divide(both - by_chance, room, np.ones_like(room), where=room > 0)


def _with_table(ensemble: Ensemble, labels: np.ndarray) -> tuple[Labels, Table]:
    labels = np.unique(labels, return_inverse=True)[1]
    return labels, ensemble.table(labels, labels.max() + 1)


def _nearest_clusters(ensemble: Ensemble, labels: Labels, table: Table) -> Labels:
    """For each row, the cluster with whose other rows it is drawn most often, on average."""
    pull, sizes, nearest = Table(table * ensemble.cell_weight).T, np.bincount(labels), labels.copy()
    for some in blocks(len(labels), ensemble.num_draws):
        own = labels[some, None] == np.arange(len(sizes))
        together = (ensemble.members(some) @ pull).toarray() - own
        nearest[some] = (together / np.maximum(sizes - own, 1)).argmax(1)
    return nearest
