"""One clustering of the rows, with its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from pkjax.posterior.advice import Advice
from pkjax.posterior.columns import Column, renamed
from pkjax.posterior.text import align, count, one_line, plain

if TYPE_CHECKING:
    import pandas as pd

_PRINTED_CLUSTERS = 20
_PRINTED_COLUMNS = 4


@dataclass(frozen=True, eq=False, repr=False)
class CredibleBall:
    """The smallest ball around a clustering that holds `prob` (Wade and Ghahramani 2018).

    Attributes:
        radius: in the units of the clustering's loss.
        coarsest: the labels of the draw in the ball with the fewest clusters.
        finest: those of the draw in it with the most.
        farthest: those of a draw on its edge.
    """

    prob: float
    radius: float
    coarsest: Int[np.ndarray, " rows"]
    finest: Int[np.ndarray, " rows"]
    farthest: Int[np.ndarray, " rows"]

    def __repr__(self) -> str:
        return (
            f"{100 * self.prob:g}% credible ball: radius {self.radius:.3g}, with "
            f"{self.coarsest.max() + 1:,} to {count(self.finest.max() + 1, 'cluster')}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Clustering:
    """The result of `Posterior.partition`.

    Attributes:
        labels: each row's cluster, from 0 for the largest.
        certainty: for each row, the posterior chance that another row of its drawn cluster,
            picked at random, has its label. Being drawn alone counts only for a cluster of one.
        loss: "vi" or "binder".
        expected_loss: in bits, or for Binder's loss as a share of all pairs of rows.
        ball: how far from `labels` the posterior reaches.
        num_draws: how many of the `stored_draws` all this rests on.
    """

    labels: Int[np.ndarray, " rows"]
    certainty: Float[np.ndarray, " rows"]
    loss: str
    expected_loss: float
    ball: CredibleBall
    num_draws: int
    stored_draws: int
    _columns: list[Column]

    @property
    def sizes(self) -> Int[np.ndarray, " clusters"]:
        """The number of rows in each cluster."""
        return np.bincount(self.labels)

    @property
    def num_clusters(self) -> int:
        """The number of clusters."""
        return len(self.sizes)

    def table(self, names: Sequence[str] | None = None) -> "pd.DataFrame":
        """Each cluster's size, share and mean certainty, and its rows in the data's units.

        A numeric column gives its mean and SD, a categorical one its commonest value. Missing
        cells are left out. `names` replaces the names of the data's columns.
        """
        import pandas as pd

        return pd.DataFrame(self._fields(names)).rename_axis("cluster")

    def to_dict(self, names: Sequence[str] | None = None) -> dict[str, Any]:
        """All but the rows' labels and certainties, as strict JSON data."""
        fields = {"cluster": range(self.num_clusters)} | self._fields(names)
        return plain(
            {
                "num_clusters": self.num_clusters,
                "loss": self.loss,
                "expected_loss": self.expected_loss,
                "num_draws": self.num_draws,
                "stored_draws": self.stored_draws,
                "ball": {
                    "prob": self.ball.prob,
                    "radius": self.ball.radius,
                    "fewest_clusters": self.ball.coarsest.max() + 1,
                    "most_clusters": self.ball.finest.max() + 1,
                },
                "clusters": [
                    dict(zip(fields, row, strict=True))
                    for row in zip(*fields.values(), strict=True)
                ],
            }
        )

    def __repr__(self) -> str:
        loss = {
            "vi": f"Expected variation of information: {self.expected_loss:.3g} bits",
            "binder": f"Expected Binder loss: {self.expected_loss:.3g} of all pairs",
        }[self.loss]
        stored = count(self.stored_draws, "stored draw")
        clusters = count(self.num_clusters, "cluster")
        basis = stored
        if self.num_draws < self.stored_draws:
            basis = f"{self.num_draws:,} of {stored}[ (see `max_draws`)]"
        lines = [
            f"{clusters} of {count(len(self.labels), 'row')}, from {basis}",
            loss,
            repr(self.ball),
            "",
            "{table}",
            "Columns of the data show their mean (SD), or their commonest value.",
        ]
        if self.num_clusters > _PRINTED_CLUSTERS or len(self._columns) > _PRINTED_COLUMNS:
            whole = f"{clusters} and {count(len(self._columns), 'column')}"
            lines.append(f"`table()` has all {whole}.")
        return Advice.of("\n".join(lines), table="\n".join(align(self._printed_rows())))

    def _printed_rows(self) -> list[list[str]]:
        columns = self._columns[:_PRINTED_COLUMNS]
        cells = [column.cells(self.labels, _PRINTED_CLUSTERS) for column in columns]
        rows = [["cluster", "size", "share", "certainty", *(one_line(c.name) for c in columns)]]
        for k, (size, certainty) in enumerate(
            zip(self.sizes[:_PRINTED_CLUSTERS], self._certainties, strict=False)
        ):
            own = [f"{k}", f"{size:,}", f"{size / len(self.labels):.1%}", f"{certainty:.2f}"]
            rows.append([*own, *(column[k] for column in cells)])
        return rows

    @property
    def _certainties(self) -> Float[np.ndarray, " clusters"]:
        return np.bincount(self.labels, self.certainty) / self.sizes

    def _fields(self, names: Sequence[str] | None) -> dict[str, Any]:
        sizes = self.sizes
        fields = {"size": sizes, "share": sizes / sizes.sum(), "certainty": self._certainties}
        for column in renamed(self._columns, names):
            fields |= {
                f"{column.name} {what}": a for what, a in column.by_cluster(self.labels).items()
            }
        return fields
