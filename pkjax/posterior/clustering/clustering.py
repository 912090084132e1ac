"""One clustering of the rows, with its uncertainty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from pkjax._advice import Advice
from pkjax._checks import as_probability
from pkjax._wording import counted
from pkjax.data.annotation import Annotation
from pkjax.posterior.atoms import Sampled
from pkjax.posterior.clustering.classes import cluster_names
from pkjax.posterior.clustering.grouping import Grouping
from pkjax.posterior.clustering.marks import marks, marks_within, parting_power, ranked
from pkjax.posterior.clustering.parameters import parameters
from pkjax.posterior.clustering.shares import Shares
from pkjax.posterior.columns import Column, renamed
from pkjax.posterior.text import align, one_line, plain, wrap

if TYPE_CHECKING:
    import pandas as pd

_PRINTED_CLUSTERS = 20
_PRINTED_COLUMNS = 4
_PRINTED_COMPONENTS = 3


@dataclass(frozen=True, eq=False, repr=False)
class CredibleBall:
    """The smallest ball around a clustering that holds `prob` (Wade and Ghahramani 2018).

    Attributes:
        prob: the posterior probability that the ball holds.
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
            f"{self.coarsest.max() + 1:,} to {counted(self.finest.max() + 1, 'cluster')}"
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
        scattered: the clusters that are no groups, but rows that lie thinly round tighter ones.
    """

    labels: Int[np.ndarray, " rows"]
    certainty: Float[np.ndarray, " rows"]
    loss: str
    expected_loss: float
    ball: CredibleBall
    num_draws: int
    stored_draws: int
    _columns: list[Column]
    _sampled: Sampled | None
    scattered: tuple[int, ...] = ()
    _unmerged: Callable[[], "Clustering"] | None = None
    _annotation: Annotation | None = None
    _grouping: Grouping | None = None
    # With weights, the rows whose copies the columns hold, and those whose copies the draws hold.
    _column_rows: Int[np.ndarray, " shown"] | None = None
    _sampled_rows: Int[np.ndarray, " copies"] | None = None

    @property
    def sizes(self) -> Int[np.ndarray, " clusters"]:
        """The number of rows in each cluster, each counted as often as its weight."""
        return np.bincount(self.labels, self._weights).astype(int)

    @property
    def names(self) -> list[Any]:
        """Each cluster's label in `known`, or `None` for a kind that no known row is of."""
        return cluster_names(self._annotation or Annotation(), self.labels)

    @property
    def num_clusters(self) -> int:
        """The number of clusters."""
        return len(self.sizes)

    @cached_property
    def components(self) -> "Clustering | None":
        """The best clustering with no components merged, or `None` if this is that one."""
        return self._unmerged() if self._unmerged else None

    def table(self, names: Sequence[str] | None = None) -> "pd.DataFrame":
        """Each cluster's size, share and mean certainty, and its rows in the data's units.

        A numeric column gives its mean and SD, a categorical one its commonest value. Missing
        cells are left out.

        Args:
            names: names for the data's columns, in place of their own.

        Returns:
            A pandas DataFrame with a row for each cluster.

        Raises:
            ValueError: if `names` does not have one name for each column.
        """
        import pandas as pd

        return pd.DataFrame(self._fields(names)).rename_axis("cluster")

    def parameters(
        self,
        prob: float = 0.9,
        *,
        names: Sequence[str] | None = None,
        max_draws: int | None = None,
    ) -> "pd.DataFrame":
        """Each cluster's weight and parameters, with intervals, in the units of the data.

        A cluster that is made of several components has the mean, spread and correlations of
        their mixture. An amount, a count or a rating has the `mean` and `sd` of its cells.

        Args:
            prob: the posterior probability of each central interval.
            names: replaces the names of the data's columns.
            max_draws: how many stored draws to use. By default it is up to 4,000.

        Returns:
            A DataFrame with a row for each `cluster`, `parameter` and `column`, which is empty for
            a parameter of no one column. It has the posterior `mean`, and the interval's `low`
            and `high`.

        Raises:
            ValueError: if `prob` is not between 0 and 1, or `names` does not suit the columns.
        """
        if self._sampled is None:
            raise ValueError("Labels alone have no parameters. Use a Posterior's partition().")
        titles = [column.name for column in renamed(self._columns, names)]
        labels = _of(self.labels, self._sampled_rows)
        return parameters(self._sampled, labels, titles, as_probability(prob), max_draws)

    def shares(self, prob: float = 0.9) -> "pd.DataFrame":
        """Each group's weight on each cluster, after a fit with `groups`.

        A group's shares fall short of one by the chance that its next row opens a new cluster.

        Args:
            prob: the posterior probability of each central interval.

        Returns:
            A DataFrame with a row for each `group` and `cluster`. It has the posterior `mean`, and
            the interval's `low` and `high`.

        Raises:
            ValueError: if the fit had no groups, or `prob` is not between 0 and 1.
        """
        import pandas as pd

        return pd.DataFrame(self._shares(as_probability(prob)).records())

    def to_dict(self, names: Sequence[str] | None = None) -> dict[str, Any]:
        """All but the rows' labels and certainties, as strict JSON data.

        Args:
            names: names for the data's columns, in place of their own.

        Returns:
            A dict that `json.dumps` takes.

        Raises:
            ValueError: if `names` does not have one name for each column.
        """
        columns = renamed(self._columns, names)
        fields = {"cluster": range(self.num_clusters)} | self._fields(names)
        fields |= {"marks": self._marks(columns), "components": self._inside(columns)}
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
                "merged": self._unmerged is not None,
                "parting_power": {
                    column.name: parting_power(column, self._shown)
                    for column in ranked(columns, self._shown)
                },
                "clusters": [
                    dict(zip(fields, row, strict=True))
                    for row in zip(*fields.values(), strict=True)
                ],
            }
            | ({"groups": self._usual_shares.to_dict()} if self._grouping else {})
        )

    def __repr__(self) -> str:
        loss = {
            "vi": f"Expected variation of information: {self.expected_loss:.3g} bits",
            "binder": f"Expected Binder loss: {self.expected_loss:.3g} of all pairs",
        }[self.loss]
        stored = counted(self.stored_draws, "stored draw")
        clusters = counted(self.num_clusters, "cluster")
        basis = stored
        if self.num_draws < self.stored_draws:
            basis = f"{self.num_draws:,} of {stored}[ (see `max_draws`)]"
        lines = [
            f"{clusters} of {counted(len(self.labels), 'row')}, from {basis}",
            loss,
            repr(self.ball),
            "",
            "{table}",
            *["Columns of the data show their mean (SD), or their commonest value."]
            * bool(self._columns),
        ]
        if self.num_clusters > _PRINTED_CLUSTERS or len(self._columns) > _PRINTED_COLUMNS:
            whole = f"{clusters} and {counted(len(self._columns), 'column')}"
            lines.append(f"`table()` has all {whole}.")
        return Advice.of("\n".join(lines), table="\n".join(align(self._printed_rows())))

    def _overview(self) -> list[str]:
        """Each cluster's size and marks, with those of any components inside it."""
        rows, words = [["cluster", "rows", "share", "certainty"]], ["marked by"]
        each = zip(
            self._printed_rows()[1:],
            self._marks(self._columns),
            self._inside(self._columns),
            strict=False,
        )
        for row, own, inside in each:
            rows.append(row[:4])
            words.append(", ".join(own) or ("no one column" if self.num_clusters > 1 else ""))
            for part in inside[:_PRINTED_COMPONENTS]:
                rows.append(["  part", f"{part['size']:,}", "", ""])
                words.append(", ".join(part["marks"]) or "no one column")
            if rest := inside[_PRINTED_COMPONENTS:]:
                rows.append(["  other", f"{sum(part['size'] for part in rest):,}", "", ""])
                words.append(f"({counted(len(rest), 'smaller part')})")
        table = align(rows)
        lines = [
            wrap(f"{a:{len(table[0])}}  {b}", len(table[0]) + 2)
            for a, b in zip(table, words, strict=True)
        ]
        if (more := self.num_clusters - _PRINTED_CLUSTERS) > 0:
            held = self.sizes[_PRINTED_CLUSTERS:].sum()
            lines.append([f"and {counted(more, 'smaller cluster')}, with {counted(held, 'row')}"])
        if any(row[0] == "  part" for row in rows):
            lines.append(
                ["A part is a component that no valley parts from the rest of its cluster."]
            )
        if self._has_names and None in self.names:
            lines.append(["A cluster marked (new) is of a kind that no known row is of."])
        if self._grouping:
            lines += [[""], self._usual_shares.lines(self._titles)]
        return [line for own in lines for line in own]

    def _marks(self, columns: list[Column]) -> list[list[str]]:
        each = enumerate(marks(columns, self._shown) or [[] for _ in self.sizes])
        return [["scattered rows"] if k in self.scattered else own for k, own in each]

    def _inside(self, columns: list[Column]) -> list[list[dict[str, Any]]]:
        """For each cluster made of several components, their sizes and what marks each in it."""
        found: list[list[dict[str, Any]]] = [[] for _ in self.sizes]
        if self.components is None:
            return found
        for cluster, parts in enumerate(found):
            rows = np.flatnonzero(self.labels == cluster)
            own, weights = self.components.labels[rows], _of(self._weights, rows)
            sizes = np.bincount(own, weights, minlength=self.components.num_clusters)
            # A component belongs where most of it is, and a row or two make no part.
            kept = np.flatnonzero((2 * sizes > self.components.sizes) & (sizes > 2))
            if len(kept) > 1:
                shown = np.flatnonzero(self._shown == cluster)
                own = _of(self.components.labels, self._column_rows)[shown]
                words = dict(enumerate(marks_within(columns, self._shown, shown, own)))
                order = kept[np.argsort(-sizes[kept], kind="stable")]
                parts += [{"size": int(sizes[k]), "marks": words.get(k, [])} for k in order]
        return found

    def _printed_rows(self) -> list[list[str]]:
        best = {id(column) for column in ranked(self._columns, self._shown)[:_PRINTED_COLUMNS]}
        columns = [column for column in self._columns if id(column) in best]
        cells = [column.cells(self._shown, _PRINTED_CLUSTERS) for column in columns]
        rows = [["cluster", "size", "share", "certainty", *(one_line(c.name) for c in columns)]]
        titles, total = self._titles, self.sizes.sum()
        for k, (size, certainty) in enumerate(
            zip(self.sizes[:_PRINTED_CLUSTERS], self._certainties, strict=False)
        ):
            own = [titles[k], f"{size:,}", f"{size / total:.1%}", f"{certainty:.2f}"]
            rows.append([*own, *(column[k] for column in cells)])
        return rows

    @property
    def _certainties(self) -> Float[np.ndarray, " clusters"]:
        copies = 1 if self._weights is None else self._weights
        return np.bincount(self.labels, self.certainty * copies) / self.sizes

    @property
    def _weights(self) -> Int[np.ndarray, " rows"] | None:
        return self._annotation.weights if self._annotation else None

    @property
    def _shown(self) -> Int[np.ndarray, " shown"]:
        """The labels that go with the columns' values."""
        return _of(self.labels, self._column_rows)

    @property
    def _has_names(self) -> bool:
        return bool(self._annotation and self._annotation.class_names)

    @property
    def _titles(self) -> list[str]:
        """Each cluster's number, and its name if any have one."""
        if not self._has_names:
            return [str(k) for k in range(self.num_clusters)]
        names = ["(new)" if name is None else one_line(str(name)) for name in self.names]
        return [f"{k} {name}" for k, name in enumerate(names)]

    def _shares(self, prob: float) -> Shares:
        if self._grouping is None or self._annotation is None:
            raise ValueError("Shares are those of groups, and this fit had no groups=.")
        return self._grouping.shares(_of(self.labels, self._sampled_rows), prob)

    @cached_property
    def _usual_shares(self) -> Shares:
        return self._shares(0.9)

    def _fields(self, names: Sequence[str] | None) -> dict[str, Any]:
        sizes = self.sizes
        fields: dict[str, Any] = {
            "size": sizes,
            "share": sizes / sizes.sum(),
            "certainty": self._certainties,
        }
        if self._has_names:
            fields = {"name": self.names, **fields}
        for column in renamed(self._columns, names):
            fields |= {
                f"{column.name} {what}": a for what, a in column.by_cluster(self._shown).items()
            }
        return fields


def _of(values: Any, rows: np.ndarray | None) -> Any:
    return values if values is None or rows is None else values[rows]
