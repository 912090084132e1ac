"""The components of one central draw, and what some other draws say of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pkjax.components.approximation import Gaussians
from pkjax.components.base import Component
from pkjax.components.rows import with_bounds
from pkjax.components.units import Units
from pkjax.posterior.clustering import merging
from pkjax.posterior.clustering.classes import first_rows
from pkjax.posterior.clustering.contingency import LOSSES, Ensemble, Labels, cross_counts
from pkjax.posterior.clustering.ridgeline import MOST_COLUMNS, Outline, peaks_and_valleys
from pkjax.posterior.draws import Draws

Branches = Int[np.ndarray, " leaves"]  # for each leaf, one that stands for its branch
Chosen = Bool[np.ndarray, " leaves"]
Square = Float[np.ndarray, "leaves leaves"]

SMALL = 0.01  # a share of the rows

_DRAWS = 16
_ROWS = 4000  # on which draws are compared, and tails are measured


class Join(NamedTuple):
    """Two branches, each named by one of its leaves.

    The `depth` is the density in the valley between them, over that at the lower peak.
    """

    one: int
    other: int
    depth: float


class SomeRows(NamedTuple):
    """Their numbers, and their values and their cells' widths in working units."""

    numbers: Int[np.ndarray, " some"]
    values: Float[np.ndarray, "some ..."]
    widths: Float[np.ndarray, "some d"]  # NaN for a missing cell

    @classmethod
    def of(cls, component: Component, units: Units, data: np.ndarray) -> "SomeRows":
        """Picked at random, since rows may take turns among the groups."""
        numbers = np.sort(np.random.default_rng(0).permutation(len(data))[:_ROWS])
        values, low, high = map(units.apply, with_bounds(component.as_data(data[numbers])))
        with np.errstate(invalid="ignore"):
            widths = np.where(np.isinf(low) & np.isinf(high), np.nan, high - low)
        return cls(numbers, values, widths.reshape(len(numbers), -1))


class Leaves(NamedTuple):
    """The components of the central draw.

    Attributes:
        labels: each row's leaf.
        peaks, valleys: the log of the mean density at the leaves, and its least between each two.
        named: which are known classes.
        homes: the clusters that `merging` makes of them.
        scattered: which lie thinly round much tighter ones.
        together: how many of one's rows have one of the other's as a companion, where each row
            picks a companion from its component in another draw.
        whiteners: those of their normal columns, of which there may be none.
        tails: how many complete rows each has, the sums of their distances to the second and the
            fourth power, and how many of them are rounded too coarsely to tell.
    """

    labels: Labels
    peaks: Float[np.ndarray, " leaves"]
    valleys: Square
    named: Chosen
    homes: Branches
    scattered: Chosen
    together: Square
    whiteners: Float[np.ndarray, "leaves d d"]
    tails: Float[np.ndarray, "leaves 4"]

    @property
    def shares(self) -> Float[np.ndarray, " leaves"]:
        return self.together.sum(1) / len(self.labels)

    @property
    def columns(self) -> int:
        return self.whiteners.shape[-1]

    def tops(self, branches: Branches) -> Float[np.ndarray, " leaves"]:
        """The highest peak of each leaf's branch."""
        return np.where(branches[:, None] == branches, self.peaks, -np.inf).max(1)

    def log_depths(self, branches: Branches) -> Square:
        """Of the valley between two leaves, under the lower of their branches' peaks."""
        tops = self.tops(branches)
        return self.valleys - np.minimum(tops[:, None], tops)

    def confusion(self, branches: Branches) -> Square:
        """For two leaves' branches, the share of the smaller one that goes with the other."""
        same = (branches[:, None] == branches).astype(float)
        sizes = same @ self.together.sum(1)
        return same @ self.together @ same / np.minimum(sizes[:, None], sizes)

    def kurtosis(self, chosen: Chosen) -> tuple[float, float]:
        """Of rows about their own components, over a normal's (Mardia 1970), and its error."""
        rows, second, fourth, coarse = self.tails[chosen].sum(0)
        if not second or coarse > 0.05 * rows:
            return 1.0, np.inf
        d = self.columns
        return rows * fourth / second**2 * d / (d + 2), np.sqrt(8 / (d * (d + 2) * rows))

    def joins(self, branches: Branches, allowed: np.ndarray) -> Iterator[Join]:
        """Of the `allowed` pairs of leaves: the smallest branches first, then the shallowest."""
        shares = self.shares
        while True:
            same = branches[:, None] == branches
            named, small = same @ self.named, same @ shares < SMALL
            if not (free := allowed & ~same & ~(named[:, None] & named)).any():
                return
            if (free & small).any():
                free &= small
            depths = np.where(free, self.log_depths(branches), -np.inf)
            one, other = np.unravel_index(depths.argmax(), depths.shape)
            yield (join := Join(int(one), int(other), float(np.exp(min(depths.max(), 0)))))
            branches = joined(branches, [join])


def joined(branches: Branches, joins: list[Join]) -> Branches:
    for one, other, _ in joins:
        branches = np.where(branches == branches[other], branches[one], branches)
    return branches


def leaves_of(
    draws: Draws, component: Component, some: SomeRows, known: np.ndarray | None
) -> Leaves:
    """The component is in working units."""
    chains, stored = draws.spread(_DRAWS)
    slots, each = zip(
        *(np.unique(own, return_inverse=True) for own in draws.labels[chains, stored]), strict=True
    )

    def outline(chosen: list[int]) -> Outline:
        at = np.array([(chains[k], stored[k], slot) for k in chosen for slot in slots[k]]).T
        params = {name: a[*at] for name, a in draws.params.items()}
        weights = np.maximum(draws.weights[*at], 1e-30) / len(chosen)
        return Outline(weights, component.approximation(params, some.values))

    drawn = np.stack([own[some.numbers] for own in each])
    central = _most_central(drawn)
    own, mean, labels = outline([central]), outline([*range(len(each))]), each[central]
    size = len(own.weights)
    named = np.zeros(size, bool)
    if known is not None:
        named[labels[first_rows(known)]] = True
    homes = merging.join(own.weights, own.blocks, named)
    whiteners, tails = np.zeros((size, 0, 0)), np.zeros((size, 4))
    if 0 < own.columns <= MOST_COLUMNS:
        atoms = drawn + np.cumsum([0, *map(len, slots[:-1])])[:, None]
        whiteners = own.joint().whitener
        np.add.at(tails, drawn[central], _tails(mean.joint(), atoms, drawn[central], some))
    return Leaves(
        labels,
        *peaks_and_valleys(own, mean),
        named,
        homes,
        merging.scattered(own.weights, own.blocks, homes),
        np.mean([_together(labels, other) for other in each], 0),
        whiteners,
        tails,
    )


def _most_central(labels: Int[np.ndarray, "draws rows"]) -> int:
    """By the variation of information."""
    all_ = Ensemble(labels.T, np.ones(len(labels)))
    losses = [all_.distances(*all_.with_table(own), LOSSES["vi"]).sum() for own in labels]
    return int(np.argmin(losses))


def _together(leaves: Labels, other: Labels) -> Square:
    counts = cross_counts(leaves, other, (leaves.max() + 1, other.max() + 1))
    return counts / counts.sum(0) @ counts.T


def _tails(
    normals: Gaussians, atoms: Int[np.ndarray, "draws some"], leaves: Labels, some: SomeRows
) -> Float[np.ndarray, "some 4"]:
    squares = np.empty(atoms.shape)
    for atom in np.unique(atoms):
        at = np.nonzero(atoms == atom)
        squares[at] = normals.take(np.array([atom])).squares_to(normals.rows[at[1]])[0]
    is_coarse, values = np.zeros(len(leaves), bool), some.values.reshape(some.widths.shape)
    for rows in leaves == np.unique(leaves)[:, None]:
        is_coarse[rows] = (some.widths[rows] > values[rows].std(0)).any(1)
    terms = np.c_[np.ones(len(leaves)), squares.mean(0), (squares**2).mean(0), is_coarse]
    return np.where(np.isnan(some.widths).any(1, keepdims=True), 0, terms)
