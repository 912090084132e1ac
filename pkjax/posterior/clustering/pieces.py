"""Clusters that are only pieces of one group, which is flat, curved or skewed.

Shallow valleys alone do not tell such pieces from normal groups that touch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pkjax.posterior.clustering.leaves import SMALL, Branches, Chosen, Join, Leaves, joined
from pkjax.posterior.clustering.merging import VALLEY

CLEAR_GAP = 0.1  # a depth that no group has inside it

_GAP_DEPTH, _GAP_CONFUSION = 0.2, 0.04  # a link that is below both is a gap too
_EVEN = 0.55  # the most that tiles' log densities differ, in the mean over their links
_LIGHTER = 0.05  # the least by which a flat group's kurtosis falls short
_SURE = (0.8, 1.25)  # the same in standard errors, and more for each unit of its valleys' log depth
_TURN, _CURVED_LINKS = 1.5, 3  # a curve's least log ratio of two tiles' stretches; its fewest links
_UNEVEN = 0.75  # the least that a shoulder's log density differs from its group's
_SHOULDER_CONFUSION = (1 / 3, 0.07)  # the least, for two that are even and for two that are not
_SHOULDER_VALLEY = (6, 12), (VALLEY, 0.18)  # for so many columns, since ripples deepen with them
_REST = 0.1  # the share of the rows that must lie beyond a clear gap


class _Link(NamedTuple):
    depth: float
    is_gap: bool
    unevenness: float


def whole_groups(leaves: Leaves, branches: Branches) -> list[Join]:
    """The joins that make each group whole. Scattered rows take no part."""
    is_dense = ~np.isin(branches, branches[leaves.scattered])
    joins = [*leaves.joins(branches, is_dense[:, None] & is_dense)]
    tiles = _of_tiles(leaves, branches, joins)
    islands = joined(branches, [*_short_of_clear_gaps(leaves, branches, joins)])
    beside_others = is_dense & ((islands[:, None] != islands) @ (leaves.shares * is_dense) >= _REST)
    return [*tiles, *_of_shoulders(leaves, joined(branches, tiles), beside_others)]


def _each_with_sides(
    branches: Branches, joins: list[Join]
) -> Iterator[tuple[Join, Chosen, Chosen]]:
    for join in joins:
        yield join, branches == branches[join.one], branches == branches[join.other]
        branches = joined(branches, [join])


def _short_of_clear_gaps(leaves: Leaves, branches: Branches, joins: list[Join]) -> Iterator[Join]:
    for join, *sides in _each_with_sides(branches, joins):
        if join.depth > CLEAR_GAP or min(sides @ leaves.shares) < SMALL:
            yield join


def _of_tiles(leaves: Leaves, branches: Branches, joins: list[Join]) -> list[Join]:
    """The joins of the largest branches that are flat or curved."""
    tops, confusion = leaves.tops(branches), leaves.confusion(branches)
    links: dict[int, _Link] = {}
    kept = np.zeros(len(joins), bool)
    firsts = np.array([join.one for join in joins], int)
    for turn, (join, one, other) in enumerate(_each_with_sides(branches, joins)):
        if min([one, other] @ leaves.shares) < SMALL:
            continue
        is_gap = join.depth < _GAP_DEPTH and confusion[one][:, other].max() < _GAP_CONFUSION
        unevenness = abs(tops[join.one] - tops[join.other])
        links[turn] = _Link(join.depth, is_gap or join.depth < CLEAR_GAP, unevenness)
        below = (one | other)[firsts] & (np.arange(len(joins)) <= turn)
        if _are_tiles(leaves, one | other, [link for k, link in links.items() if below[k]]):
            kept |= below
    return [join for join, is_kept in zip(joins, kept, strict=True) if is_kept]


def _are_tiles(leaves: Leaves, chosen: Chosen, links: list[_Link]) -> bool:
    """They are about equally dense. A flat group ends abruptly, and a curved one's tiles turn."""
    depths, gaps, unevenness = np.transpose(links)
    evenness = 1 - unevenness.mean() / _EVEN
    if gaps.any() or evenness < 0 or not leaves.columns:
        return False
    kurtosis, error = leaves.kurtosis(chosen)
    if 1 - kurtosis >= max(_LIGHTER, error * (_SURE[0] - _SURE[1] * np.log(depths).mean())):
        return True
    # Several classes in a heap turn too, but they are less even and have heavier tails.
    if len(links) < _CURVED_LINKS or kurtosis - 1 > evenness * min(error, 1):
        return False
    own = leaves.whiteners[chosen & (leaves.shares >= min(SMALL, leaves.shares[chosen].mean()))]
    return bool(np.log(np.linalg.cond(own[:, None] @ np.linalg.inv(own))).max() >= _TURN)


def _of_shoulders(leaves: Leaves, branches: Branches, chosen: Chosen) -> Iterator[Join]:
    """Clusters that trade rows, with no valley between, are a detail beside a clear gap.

    Where a table has no such gap they are all that it shows, and so they are left apart.
    """
    valley = np.interp(leaves.columns, *_SHOULDER_VALLEY)
    while True:
        tops = leaves.tops(branches)
        least = np.take(_SHOULDER_CONFUSION, abs(tops[:, None] - tops) > _UNEVEN)
        allowed = (leaves.confusion(branches) >= least) & chosen[:, None] & chosen
        allowed &= leaves.log_depths(branches) > np.log(valley)
        if (join := next(leaves.joins(branches, allowed), None)) is None:
            return
        yield join
        branches = joined(branches, [join])
