"""The tree of a central draw's components, and the clusters that a cut of it gives every draw.

Its joins come in three runs. First are those that `merging` makes in that draw. Then come those
that make a flat or curved group whole, or that hide a cluster of one value. The default cut lies
there. The rest go by the depth of the valley, with very small clusters first.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pkjax.components.base import Component
from pkjax.posterior.clustering import merging
from pkjax.posterior.clustering.classes import first_rows
from pkjax.posterior.clustering.constant_clusters import constant_clusters
from pkjax.posterior.clustering.contingency import Labels
from pkjax.posterior.clustering.ridgeline import Outline, peaks_and_valleys
from pkjax.posterior.columns import Column
from pkjax.posterior.draws import Draws

_DRAWS = 16  # in the mean density, and among which the central one is sought
_ROWS = 2000  # on which draws are compared
# A depth is the density in a valley over that at the lower peak. A few groups may touch, but more
# in a row whose valleys are all shallow are the pieces of one.
_PIECES, _FEW_COLUMNS = (3, 4), 3  # the fewest, with so few columns and with more
_USUAL_DEPTH = 0.45  # their geometric mean
_LEAST_DEPTH = 0.6  # over the root of their number, since among many one is deep by chance
_UNEVEN = 3.0  # a ratio of two peaks, beyond which their valley counts as deeper
# With many columns ripples are deep, and distinct groups are seldom linked in great numbers.
_MANY_COLUMNS, _MANY_LINKS, _DEEP_RIPPLE = 6, 12, 0.2
_DOUBTFUL_DEPTH = 0.3
_NEAR_DEPTH, _CLEAR_GAP = 0.1, 2.5  # of a coarser cut worth a mention
_SMALL = 0.01  # a share of the rows


class Join(NamedTuple):
    """Two branches, each named by one of its leaves, and the depth of the valley between them."""

    one: int
    other: int
    depth: float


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

    def branches(self, joins: int) -> Int[np.ndarray, " leaves"]:
        return _joined(np.arange(self.size), self.joins[:joins])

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
        least = np.where(np.arange(len(depths) - 1) < 2, _USUAL_DEPTH, _NEAR_DEPTH)
        is_shallow = np.minimum.accumulate(depths[:-1]) > least
        gaps = np.log(depths[:-1] + 1e-9) - np.log(np.append(depths[1:-1], _NEAR_DEPTH) + 1e-9)
        clear = np.flatnonzero(is_shallow & (gaps[: len(is_shallow)] > np.log(_CLEAR_GAP)))
        found = [self.default + 1 + int(clear[gaps[clear].argmax()])] if len(clear) else []
        last = self.joins[self.merged : self.default][-2:]
        if len(last) == 2 and last[1].depth < min(_DOUBTFUL_DEPTH, last[0].depth / 2):
            found.append(self.default - 1)
        return [self.size - joins for joins in found]


def tree_of(
    draws: Draws,
    component: Component,
    x: np.ndarray,
    columns: list[Column],
    known: np.ndarray | None,
) -> Tree:
    """The component and a row `x` are in working units, and the `columns` have every row."""
    chains, stored = draws.spread(_DRAWS)
    labels = draws.labels[chains, stored]
    slots = [np.unique(own) for own in labels]

    def outline(some: list[int]) -> Outline:
        at = np.concatenate([[(chains[k], stored[k], slot) for slot in slots[k]] for k in some]).T
        blocks = component.approximation({name: a[*at] for name, a in draws.params.items()}, x)
        return Outline(np.maximum(draws.weights[*at], 1e-30) / len(some), blocks)

    central = _most_central(labels)
    own, leaves = outline([central]), np.searchsorted(slots[central], labels[central])
    named = np.zeros(len(own.weights), bool)
    if known is not None:
        named[leaves[first_rows(known)]] = True
    homes = merging.join(own.weights, own.blocks, named)
    scattered = merging.scattered(own.weights, own.blocks, homes)
    peaks, valleys = peaks_and_valleys(own, outline([*range(len(labels))]))
    ground = _Ground(peaks, valleys, np.bincount(leaves) / len(leaves), named, own.columns or 1)

    joins = [*ground.joins(np.arange(len(named)), homes[:, None] == homes)]
    merged, branches = len(joins), _joined(np.arange(len(named)), joins)
    is_dense = ~np.isin(branches, branches[scattered])
    joins += _making_whole(
        [*ground.joins(branches, is_dense[:, None] & is_dense)], branches, ground
    )
    branches = _joined(branches, joins)
    for one, other in constant_clusters(columns, branches[leaves]):
        if not named[branches == one].any():
            joins.append(Join(other, one, 1.0))
    default, branches = len(joins), _joined(branches, joins)
    joins += ground.joins(branches, np.ones(valleys.shape, bool))
    return Tree(leaves, joins, merged, default, scattered)


class _Ground(NamedTuple):
    """The log density at the leaves and between them, their shares, and which are known classes."""

    peaks: Float[np.ndarray, " leaves"]
    valleys: Float[np.ndarray, "leaves leaves"]
    shares: Float[np.ndarray, " leaves"]
    named: Bool[np.ndarray, " leaves"]
    columns: int

    def joins(self, branches: np.ndarray, allowed: np.ndarray) -> Iterator[Join]:
        """Of the `allowed` pairs of leaves: the smallest branches first, then the shallowest."""
        while True:
            same = branches[:, None] == branches
            named, small = same @ self.named, same @ self.shares < _SMALL
            if not (free := allowed & ~same & ~(named[:, None] & named)).any():
                return
            if (free & small).any():
                free &= small
            tops = np.where(same, self.peaks, -np.inf).max(1)
            depths = np.where(free, self.valleys - np.minimum(tops[:, None], tops), -np.inf)
            one, other = np.unravel_index(depths.argmax(), depths.shape)
            yield (join := Join(int(one), int(other), float(np.exp(min(depths.max(), 0)))))
            branches = _joined(branches, [join])


def _making_whole(joins: list[Join], branches: np.ndarray, ground: _Ground) -> list[Join]:
    """The joins of the largest branches that are made of pieces."""
    shallow = [join for join in joins if join.depth > _DEEP_RIPPLE]
    if ground.columns >= _MANY_COLUMNS and len(shallow) >= _MANY_LINKS:
        return shallow
    below: dict[int, list[Join]] = {}
    kept, shares = set(), np.bincount(branches, ground.shares)
    links: dict[int, list[float]] = {}
    tops = np.where(branches[:, None] == branches, ground.peaks, -np.inf).max(1)
    for join in joins:
        one, other = branches[join.one], branches[join.other]
        below[one] = [*below.get(one, []), *below.get(other, []), join]
        is_link = min(shares[one], shares[other]) >= _SMALL
        # The pieces of one group are about as dense as each other.
        depth = join.depth * min(_UNEVEN * np.exp(-abs(tops[join.one] - tops[join.other])), 1)
        links[one] = [*links.get(one, []), *links.get(other, []), *[depth] * int(is_link)]
        shares[one] += shares[other]
        if _are_ripples(links[one], ground.columns) and join.depth > _NEAR_DEPTH:
            kept.update(below[one])
        branches = _joined(branches, [join])
    return [join for join in joins if join in kept]


def _are_ripples(depths: list[float], columns: int) -> bool:
    if (
        len(depths) + 1 < _PIECES[columns > _FEW_COLUMNS]
        or min(depths) < _LEAST_DEPTH / len(depths) ** 0.5
    ):
        return False
    return bool(np.log(depths).mean() >= np.log(_USUAL_DEPTH))


def _joined(branches: np.ndarray, joins: list[Join]) -> np.ndarray:
    for one, other, _ in joins:
        branches = np.where(branches == branches[other], branches[one], branches)
    return branches


def _most_central(labels: Int[np.ndarray, "draws rows"]) -> int:
    """By the variation of information."""
    some = labels[:, :: -(-labels.shape[1] // _ROWS)].astype(int)

    def tidiness(cells: np.ndarray) -> float:
        counts = np.unique(cells, return_counts=True)[1]
        return float(counts @ np.log(counts))

    pairs = [np.mean([tidiness(a * (some.max() + 1) + b) for b in some]) for a in some]
    return int(np.argmax([2 * shared - tidiness(a) for a, shared in zip(some, pairs, strict=True)]))


def _regrouped(draws: Draws, branches: Labels, chosen: np.ndarray) -> Draws:
    """A draw's clusters that lie mostly in one `chosen` branch become one, in the first's slot."""
    labels, size, slots = np.empty_like(draws.labels), branches.max() + 1, draws.weights.shape[-1]
    is_chosen = np.isin(np.arange(size), chosen)
    for at in np.ndindex(draws.surplus.shape):
        own = draws.labels[at].astype(int)
        counts = np.bincount(own * size + branches, minlength=slots * size).reshape(slots, size)
        homes = np.where(counts.any(1), counts.argmax(1), -1)
        firsts = (homes[:, None] == homes).argmax(1)
        labels[at] = np.where(is_chosen[homes], firsts, np.arange(slots))[own]
    return draws._replace(labels=labels)
