"""The clustering that a reader is shown, which is also the one whose steadiness is judged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pkjax.posterior.clustering.classes import kept_apart
from pkjax.posterior.clustering.contingency import Ensemble, Labels, Loss, Table
from pkjax.posterior.clustering.doubtful_rows import with_doubtful_rows_placed
from pkjax.posterior.clustering.search import Candidate, at_size
from pkjax.posterior.clustering.small_clusters import without_small_clusters


class PointEstimate(NamedTuple):
    """What is asked of a clustering besides a small loss.

    Attributes:
        size: the number of clusters, if it is fixed.
        hedges: whether doubtful rows may be set apart, and clusters with a doubtful border joined.
        known: each row's class, of which each gets a cluster of its own.
    """

    size: int | None = None
    hedges: bool = True
    known: np.ndarray | None = None

    def of_rows(self, rows: np.ndarray) -> "PointEstimate":
        return self if self.known is None else self._replace(known=self.known[rows])

    def find(
        self, ensemble: Ensemble, loss: Loss, search: Callable[[Ensemble, Loss], Candidate]
    ) -> tuple[Labels, Table]:
        best = search(ensemble, loss)
        labels, table, _ = best if self.size is None else at_size(ensemble, loss, best, self.size)
        if self.known is not None and (apart := kept_apart(ensemble, labels, self.known)).any():
            labels, table = ensemble.with_table(apart)
        if self.size is not None or self.hedges:
            return labels, table
        labels, table = without_small_clusters(ensemble, labels, table, self.known)
        return (
            with_doubtful_rows_placed(ensemble, labels, table)
            if self.known is None
            else (labels, table)
        )
