"""Parting the rows where the least loss would leave them together, though few draws do.

If the draws agree that there are two clusters but not on the border, one cluster is a safe bet
under either loss. A reader would take it to say that there is no structure.
"""

import numpy as np

from pkjax.posterior.clustering.contingency import LOSSES, Ensemble, Labels, Table, rand_index
from pkjax.posterior.draws import blocks

PARTED = 0.2  # a clustering is parted if this share of the rows lies outside its largest cluster
MOST_DRAWS = 0.5
LEAST_INDEX = 0.25  # or the draws part the rows in unrelated ways, and any one would mislead

_STARTS = 16
_PASSES = 10


def with_doubtful_rows_placed(
    ensemble: Ensemble, labels: Labels, table: Table
) -> tuple[Labels, Table]:
    """The same clustering, or a parted one if it is not parted and most of the draws are."""
    most = (1 - PARTED) * ensemble.num_rows
    if np.bincount(labels).max() < most:
        return labels, table
    largest = np.zeros(ensemble.num_draws)
    np.maximum.at(largest, ensemble.cell_draw, table.sum(0))
    if ensemble.weights @ (largest < most) <= MOST_DRAWS:
        return labels, table
    each = map(ensemble.with_table, ensemble.some(np.flatnonzero(largest < most), _STARTS))
    parted = max(each, key=lambda start: _mean_index(ensemble, *start))
    for _ in range(_PASSES):
        moved = _nearest_clusters(ensemble, *parted)
        if np.bincount(moved).max() >= most or np.array_equal(moved, parted[0]):
            break
        parted = ensemble.with_table(moved)
    return parted if _mean_index(ensemble, *parted) > LEAST_INDEX else (labels, table)


def _mean_index(ensemble: Ensemble, labels: Labels, table: Table) -> float:
    """The adjusted Rand index of a parted clustering with a draw, on average."""
    pairs, n = LOSSES["binder"].term, ensemble.num_rows
    ours = pairs(np.bincount(labels)).sum()
    theirs = np.bincount(ensemble.cell_draw, pairs(table.sum(0)))
    both = np.bincount(ensemble.cell_draw[table.indices], pairs(table.data))
    return float(ensemble.weights @ rand_index(ours, theirs, both, n))


def _nearest_clusters(ensemble: Ensemble, labels: Labels, table: Table) -> Labels:
    """For each row, the cluster with whose other rows it is drawn most often, on average."""
    pull, sizes, nearest = Table(table * ensemble.cell_weight).T, np.bincount(labels), labels.copy()
    for some in blocks(len(labels), ensemble.num_draws):
        own = labels[some, None] == np.arange(len(sizes))
        together = (ensemble.members(some) @ pull).toarray() - own
        nearest[some] = (together / np.maximum(sizes - own, 1)).argmax(1)
    return nearest
