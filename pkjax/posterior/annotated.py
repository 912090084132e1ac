"""The posterior of rows that have groups, known classes or weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from jaxtyping import Float, Int

from pkjax.data.annotation import Annotation
from pkjax.posterior.clustering.classes import cluster_names, first_rows
from pkjax.posterior.clustering.clustering import Clustering
from pkjax.posterior.clustering.grouping import Grouping
from pkjax.posterior.clustering.tree import Tree
from pkjax.posterior.columns import columns_of
from pkjax.posterior.diagnostics.summary import Summary
from pkjax.posterior.draws import Draws
from pkjax.posterior.posterior import Posterior
from pkjax.posterior.predictive.copies import draw_labels
from pkjax.posterior.predictive.density import Pointwise
from pkjax.priors.base import Prior
from pkjax.priors.hierarchical import Hierarchical

if TYPE_CHECKING:
    from pkjax.posterior.diagnostics.verdict import Verdict

_SEARCHED_COPIES = 4096  # or twice the rows
_SEARCHED_LABELS = 2**23  # copies x draws
_SHOWN_COPIES = 2**17  # from which the clusters' columns are described
_FEWEST_DRAWS = 64  # of each chain


@dataclass(frozen=True, eq=False, repr=False)
class AnnotatedPosterior(Posterior):
    """Its clusterings are those of a plain posterior over `_rows`, which stand for the copies."""

    def with_idle_rows(self) -> Self:
        """With a drawn label for each row of weight zero, which no chain has seen."""
        weights = self._about.weights
        if self._about.originals is not None:
            self._draws.labels[:] = self._draws.labels[..., self._about.originals]
        elif weights is not None and len(idle := np.flatnonzero(weights == 0)):
            self._draws.labels[..., idle] = self._draw_labels(idle)
        return self

    @property
    def _about(self) -> Annotation:
        return cast(Annotation, self._annotation)

    @cached_property
    def _grouping(self) -> Grouping | None:
        if not isinstance(prior := self.model.prior, Hierarchical):
            return None
        drawn = self.hyperparameters.get("concentration")
        alpha = prior.concentration if drawn is None else drawn[:, self.stored_draws]
        return Grouping(self._about, self._draws, np.broadcast_to(alpha, self.surplus.shape) * 1.0)

    def _with_draws(self, draws: Draws) -> Posterior:
        return replace(Posterior(*self._fields), _draws=draws)

    def _in_group(self, group: Any, drawn: bool = False) -> Posterior:
        if self._grouping is None:
            return super()._in_group(group, drawn)
        if np.ndim(group):
            raise ValueError("Here group must be the name of one group. Ask for each in turn.")
        number = None if group is None else self._about.find_group(group)
        grouping = self._grouping if drawn else replace(self._grouping, draws=self._averaged)
        return self._with_draws(grouping.of_group(number, drawn))

    @cached_property
    def _averaged(self) -> Draws:
        if self._grouping is None:
            return super()._averaged
        shared = cast(Hierarchical, self.model.prior).prior
        if not shared.surplus_may_vanish:
            return self._draws
        return self._with_mean_surplus(shared, self._grouping.draw_tables().sum(-1))

    def _thinned(self, chains: int | None, stride: int) -> Self:
        some, about = super()._thinned(chains, stride), self._about
        if about.sizes is None:
            return some
        return replace(some, _annotation=replace(about, sizes=about.sizes[:chains, ::stride]))

    def _partitioned(self) -> tuple[Prior, Int[np.ndarray, "chain stored slots"]]:
        if self._grouping is not None:
            return cast(Hierarchical, self.model.prior).prior, self._grouping.draw_tables()
        sizes = self._about.sizes
        return super()._partitioned() if sizes is None else (self.model.prior, sizes.sum(-1))

    def _by_group(
        self, x: np.ndarray, group: Any, answer: Callable[..., np.ndarray], drawn: bool = False
    ) -> np.ndarray:
        if self._grouping is None or not np.ndim(group):
            return super()._by_group(x, group, answer, drawn)
        if np.shape(group) != (len(x),):
            raise ValueError(
                f"group has {len(group):,} entries, but there are {len(x):,} points. Give one "
                "group for all, or one for each."
            )
        points: dict[Any, list[int]] = {}
        for point, name in enumerate(np.asarray(group, object)):
            points.setdefault(name, []).append(point)
        for name in points.keys() - {None}:
            self._about.find_group(name)
        found = [answer(self._in_group(name, drawn), x[own]) for name, own in points.items()]
        return np.concatenate(found)[np.argsort(np.concatenate([*points.values()]))]

    def _draw_labels(self, rows: Int[np.ndarray, " copies"]) -> np.ndarray:
        alpha = self._grouping.concentration if self._grouping else None
        return draw_labels(self._predictive(None), self._draws, self.data, self._about, rows, alpha)

    @cached_property
    def _rows(self) -> Int[np.ndarray, " copies"]:
        if self._about.weights is None:
            return np.arange(len(self.data))
        return self._about.stand_ins(max(_SEARCHED_COPIES, 2 * len(self.data)), least=1)

    @cached_property
    def _unweighted(self) -> "AnnotatedPosterior":
        """Some of the draws, with a row and a label for each of `_rows`."""
        about, rows = self._about, self._rows
        if about.sizes is None:
            return self
        chains, stored = self.surplus.shape
        stride = -(-stored // max(_SEARCHED_LABELS // len(rows) // chains, _FEWEST_DRAWS))
        some = self._thinned(None, stride)
        labels, is_further = some.labels[..., rows], np.diff(rows, prepend=-1) == 0
        if is_further.any():
            labels[..., is_further] = some._draw_labels(rows[is_further])
        draws = some._draws._replace(labels=labels)
        return replace(self, data=self.data[rows], _draws=draws, _annotation=some._about.take(rows))

    @cached_property
    def _plain(self) -> Posterior:
        """The same with weights for all the groups together."""
        each = self._unweighted
        return each._with_draws(each._grouping.pooled() if each._grouping else each._draws)

    @cached_property
    def _merged(self) -> Draws:
        if self._about.weights is None:
            return self._plain._merged
        return self._with_draws(self._grouping.pooled() if self._grouping else self._draws)._merged

    @cached_property
    def _verdict(self) -> "Verdict":
        verdict = self._plain._verdict
        disputed = np.array([*dict.fromkeys(self._rows[verdict.agreement.disputed])], int)
        agreement = verdict.agreement._replace(disputed=disputed)
        return verdict._replace(agreement=agreement, rows=len(self.data))

    def _summary(self, lines: np.ndarray | None = None) -> Summary:
        about, summary = self._about, super()._summary(lines)
        if about.weights is not None and about.originals is None:
            note = f"By their weights, the rows stand for {about.weights.sum():,} observations."
            if idle := int((about.weights == 0).sum()):
                note += f" Those of weight zero ({idle:,}) are labelled, but were not fitted."
            summary.notes.insert(0, note)
        if about.groups is None and about.known is None:
            return summary
        return replace(summary, clustering=self._default_clustering)

    @cached_property
    def _tree(self) -> Tree:
        return self._plain._tree

    def _partition(
        self, loss: str, prob: float, max_draws: int | None, merge: Any, clusters: int | None
    ) -> Clustering:
        return self._as_given(self._plain._partition(loss, prob, max_draws, merge, clusters))

    def _as_given(self, found: Clustering) -> Clustering:
        """A clustering of the copies, with one label for each row given."""
        about, unmerged = self._about, found._unmerged
        found = replace(
            found,
            _annotation=about,
            _grouping=self._unweighted._grouping,
            _unmerged=unmerged and partial(self._unmerged_as_given, unmerged),
        )
        if about.weights is None:
            return found
        labels, certainty = self._by_vote(found)
        first = np.minimum(np.searchsorted(self._rows, np.arange(len(labels))), len(self._rows) - 1)
        shown, fitted = about.stand_ins(max(_SHOWN_COPIES, 2 * len(labels))), np.unique(self._rows)
        unshown = fitted[~np.isin(labels[fitted], labels[shown])]  # of clusters too light to show
        shown = np.append(shown, unshown)
        scattered = [labels[self._rows[found.labels == k]] for k in found.scattered]
        bounds = ("coarsest", "finest", "farthest")
        ends: Any = {name: _renumbered(getattr(found.ball, name)[first]) for name in bounds}
        found = replace(
            found,
            labels=labels,
            certainty=certainty,
            scattered=tuple(sorted({int(np.bincount(own).argmax()) for own in scattered})),
            ball=replace(found.ball, **ends),
            stored_draws=self.surplus.size,
            _columns=columns_of(self.model.component, self.data[shown]),
            _column_rows=shown,
            _sampled_rows=self._rows,
        )
        return self._with_idle_labelled(found)

    def _unmerged_as_given(self, unmerged: Callable[[], Clustering]) -> Clustering:
        return self._as_given(unmerged())

    def _by_vote(self, found: Clustering) -> tuple[np.ndarray, np.ndarray]:
        """Each row's commonest label among its copies, heaviest first, and its certainty."""
        n, size = len(self.data), found.labels.max() + 1
        cells, places, votes = np.unique(
            self._rows * size + found.labels, return_inverse=True, return_counts=True
        )
        sure = np.bincount(places, found.certainty) / votes
        order = np.lexsort((sure, votes))  # the last to be written wins
        rows, choices = np.divmod(cells[order], size)
        labels, certainty = np.full(n, found.labels[0]), np.zeros(n)
        labels[rows], certainty[rows] = choices, sure[order]
        weights = np.bincount(labels, self._about.weights)
        return np.argsort(np.argsort(-weights, kind="stable"))[labels], certainty

    def _with_idle_labelled(self, found: Clustering) -> Clustering:
        """A row of weight zero goes where a new point would, or to its class."""
        about, idle = self._about, np.flatnonzero(self._about.weights == 0)
        if not len(idle):
            return found
        if about.originals is not None:
            labels, certainty = found.labels[about.originals], found.certainty[about.originals]
            return replace(found, labels=labels, certainty=certainty)
        found.labels[idle] = 0
        groups = None if about.groups is None else np.array(about.group_names, object)[about.groups]
        chances = self._memberships(
            self.data[idle], found, None, None if groups is None else groups[idle]
        )
        found.labels[idle], found.certainty[idle] = (
            chances[:, :-1].argmax(1),
            chances[:, :-1].max(1),
        )
        if about.known is not None:
            for cluster, name in enumerate(cluster_names(about, found.labels)):
                if name is not None:
                    own = idle[about.known[idle] == about.class_names.index(name)]
                    found.labels[own], found.certainty[own] = cluster, 1
        return found

    def _memberships(
        self, x: np.ndarray, clustering: Clustering, max_draws: int | None, group: Any
    ) -> Float[np.ndarray, "points clusters"]:
        labels = clustering.labels[self._rows]
        return self._unweighted._by_group(
            x, group, lambda post, x: post._predictive(max_draws).memberships(x, labels)
        )

    def _pointwise(self, max_draws: int | None, leave_out: bool = False) -> Pointwise:
        """A known row has its density in its class, and any other in its own group's mixture."""
        about, n, copies = self._about, len(self.data), self._copies
        known = np.full(n, -1) if about.known is None else about.known
        firsts = {known[row]: row for row in first_rows(np.where(copies > 0, known, -1))}
        groups = np.zeros(n, int) if about.groups is None else about.groups
        kinds = np.where(np.isin(known, list(firsts)), -1 - known, groups)
        sizes = None if about.sizes is None else about.sizes.sum(-1)
        loners = self._predictive(max_draws).loners(sizes, copies > 0) if leave_out else None
        for kind in np.unique(kinds):
            draws = self._draws
            if kind < 0:
                own = self.labels[..., firsts[-1 - kind], None] == np.arange(
                    draws.weights.shape[-1]
                )
                draws = draws._replace(
                    weights=own.astype(draws.weights.dtype), surplus=0 * draws.surplus
                )
            elif self._grouping:
                draws = self._grouping.of_group(kind, drawn=True)
            rows = np.flatnonzero(kinds == kind)
            yield from (
                self._with_draws(draws)._predictive(max_draws).of_rows(self.data, rows, loners)
            )

    def _plotted(self, clustering: Clustering | None) -> tuple[Posterior, Clustering | None]:
        found = self._clustering(clustering)
        if self._about.weights is not None:
            rows, columns = self._rows, columns_of(self.model.component, self._plain.data)
            own = {"labels": found.labels[rows], "certainty": found.certainty[rows]}
            found = replace(found, **own, _columns=columns, _annotation=self._about.take(rows))
            found = replace(found, _column_rows=None, _sampled_rows=None, _unmerged=None)
        return self._plain, found


def _renumbered(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]
