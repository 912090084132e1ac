"""The tree of a central draw's components, and the clusters that a cut of it gives every draw.

Its joins come in three runs. First are those that `merging` makes in that draw. Then come those
that make a group of `pieces` whole, or that hide a cluster of one value. The default cut lies
there. The rest go by the depth of the valley, with very small clusters first.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from pkjax.posterior.clustering.constant_clusters import constant_clusters
from pkjax.posterior.clustering.contingency import Labels, cross_counts
from pkjax.posterior.clustering.leaves import Branches, Join, Leaves, joined
from pkjax.posterior.clustering.pieces import CLEAR_GAP, whole_groups
from pkjax.posterior.columns import Column
from pkjax.posterior.draws import Draws

_TOUCHING_DEPTH = 0.45
_DOUBTFUL_DEPTH = 0.3
_DROP = 2.5  # the ratio of two joins' depths that makes a cut between them worth a mention


class Tree(NamedTuple):
    """The components of one draw, joined two at a time.

    Attributes:
        leaves: each row's component.
        joins: in order. Known classes are never joined, so a tree may lack its last few.
        merged: how many of the joins `merging` makes.
        default: how many of them the default cut makes.
        scattered: which leaves lie thinly round much tighter ones.
    """

    leaves: Labels
    joins: list[Join]
    merged: int
    default: int
    scattered: Bool[np.ndarray, " leaves"]

    @property
    def size(self) -> int:
        return len(self.scattered)

    def branches(self, joins: int) -> Branches:
        return joined(np.arange(self.size), self.joins[:joins])

    def whole(self, merged: Draws) -> Draws:
        """Merged draws at the default cut. They keep their own clusters outside its new joins."""
        if self.default == self.merged:
            return merged
        branches = self.branches(self.default)
        is_new = np.isin(
            branches, branches[[j.one for j in self.joins[self.merged : self.default]]]
        )
        return _regrouped(merged, branches[self.leaves], np.unique(branches[is_new]))

    def cut(self, draws: Draws, clusters: int) -> Draws:
        """Each component of each draw goes to the branch that holds most of its rows."""
        if not (fewest := self.size - len(self.joins)) <= clusters <= self.size:
            raise ValueError(
                f"The tree of components has cuts into {fewest} to {self.size} clusters, but "
                f"clusters is {clusters}. For more, call pk.fit(..., clusters={clusters})."
            )
        branches = self.branches(self.size - clusters)
        return _regrouped(draws, branches[self.leaves], np.unique(branches))

    def near_cuts(self) -> list[int]:
        """The numbers of clusters in a coarser and a finer cut, if they are nearly as good."""
        depths = np.array([join.depth for join in self.joins[self.default :]] + [0.0])
        # One or two joins at a middling depth are only groups that touch.
        least = np.where(np.arange(len(depths) - 1) < 2, _TOUCHING_DEPTH, CLEAR_GAP)
        is_shallow = np.minimum.accumulate(depths[:-1]) > least
        gaps = np.log(depths[:-1] + 1e-9) - np.log(np.append(depths[1:-1], CLEAR_GAP) + 1e-9)
        clear = np.flatnonzero(is_shallow & (gaps[: len(is_shallow)] > np.log(_DROP)))
        found = [self.default + 1 + int(clear[gaps[clear].argmax()])] if len(clear) else []
        last = self.joins[self.merged : self.default][-2:]
        if len(last) == 2 and last[1].depth < min(_DOUBTFUL_DEPTH, last[0].depth / 2):
            found.append(self.default - 1)
        return [self.size - joins for joins in found]


def tree_of(leaves: Leaves, columns: list[Column]) -> Tree:
    """The `columns` have every row."""
    alone = np.arange(len(leaves.peaks))
    joins = [*leaves.joins(alone, leaves.homes[:, None] == leaves.homes)]
    merged = len(joins)
    joins += whole_groups(leaves, joined(alone, joins))
    branches = joined(alone, joins)
    for one, other in constant_clusters(columns, branches[leaves.labels]):
        if not leaves.named[branches == one].any():
            joins.append(Join(other, one, 1.0))
    default = len(joins)
    joins += leaves.joins(joined(alone, joins), np.ones(leaves.valleys.shape, bool))
    return Tree(leaves.labels, joins, merged, default, leaves.scattered)


def _regrouped(draws: Draws, branches: Labels, chosen: np.ndarray) -> Draws:
    """A draw's clusters that lie mostly in one `chosen` branch become one, in the first's slot."""
    labels, size, slots = np.empty_like(draws.labels), branches.max() + 1, draws.weights.shape[-1]
    is_chosen = np.isin(np.arange(size), chosen)
    for at in np.ndindex(draws.surplus.shape):
        own = draws.labels[at]
        counts = cross_counts(own, branches, (slots, size))
        homes = np.where(counts.any(1), counts.argmax(1), -1)
        firsts = (homes[:, None] == homes).argmax(1)
        labels[at] = np.where(is_chosen[homes], firsts, np.arange(slots))[own]
    return draws._replace(labels=labels)
