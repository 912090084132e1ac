"""Sending doubtful rows to their likeliest cluster.

The loss is least if rows that might belong to several clusters are set apart, though no draw has
them apart. A reader would take them for a cluster, so `pk.fit` does not show them as one.
"""

import numpy as np

from pkjax.posterior.clustering.contingency import Ensemble, Labels, Table


def without_small_clusters(
    ensemble: Ensemble, labels: Labels, table: Table, known: np.ndarray | None = None
) -> tuple[Labels, Table]:
    """Dissolve each cluster whose rows are drawn with another's more than with each other.

    One that holds a row of `known` class stays.
    """
    companions = table.sum(0) - 1
    for_each = ensemble.cell_weight / np.maximum(companions, 1)
    while True:
        sizes, pull = np.bincount(labels), Table(table * for_each)
        together = (table @ pull.T).toarray()
        # A row is not its own companion, but a cluster of one is borne out by being drawn alone.
        alone = (sizes == 1) * (table @ (ensemble.cell_weight * (companions == 0)))
        together[np.diag_indices(len(sizes))] += alone - pull.sum(1)
        strays = np.flatnonzero(together.max(1) > together.diagonal())
        if known is not None:
            strays = np.setdiff1d(strays, labels[known >= 0])
        if not len(strays):
            return labels, table
        stray = strays[sizes[strays].argmin()]
        rows, others = (
            np.flatnonzero(labels == stray),
            np.flatnonzero(np.arange(len(sizes)) != stray),
        )
        labels = labels - (labels > stray)
        labels[rows] = (ensemble.members(rows) @ pull[others].T).toarray().argmax(1)
        table = table[others] + ensemble.table(labels[rows], len(others), rows)
