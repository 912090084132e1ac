"""Joining the components of a draw into clusters. It summarises, and never touches a chain.

A skewed or heavy-tailed group takes several normals. Two components are joined if no valley in
the density parts them (Hennig 2010), and they overlap. Without the second test, a broad class
would be joined to any tight one on whose shoulder it sits. The pieces of one group differ in width
or in weight, so two that are alike in both must overlap further. Scattered rows, which are
far more spread than a group that they lie round, are never joined to it.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from pkjax.components.approximation import Approximation, Gaussians, Squares
from pkjax.components.base import Component
from pkjax.posterior.clustering.classes import first_rows
from pkjax.posterior.draws import Draws, blocks

VALLEY = 0.75  # a dip to less than this share of the lower peak parts two groups
REACH = 3.0  # centres further apart than this many of their mean SDs do not overlap
REACH_OF_LIKES = 1.5  # the same, for components of one width and one weight
_REACH_GAINS = (1.5, 0.5)  # for each unit in the log ratio of their widths, and of their weights
_SCATTER = 4.5  # the ratio of widths from which rows are scattered
_TIGHT_SHARES = (0.02, 0.1)  # the least weight of a tight group, and the least beside theirs

_ALONG = np.linspace(0, 1, 17)[:, None, None]
_NUMBERS_AT_ONCE = 2**19


def merged(
    draws: Draws, component: Component, x: np.ndarray, known: np.ndarray | None = None
) -> Draws:
    """The draws with each row labelled by its cluster. Component and rows are in working units.

    No cluster holds two of the classes that are `known`.
    """
    named = np.zeros(draws.weights.shape, bool)
    if known is not None:
        np.put_along_axis(named, draws.labels[..., first_rows(known)], True, -1)
    homes = np.zeros(draws.weights.shape, draws.labels.dtype)
    for at, slots, weights, approximation in _outlines(draws, component, x[:1]):
        homes[*at, slots] = np.take_along_axis(
            slots, join(weights, approximation, named[*at, slots]), 1
        )
    labels = np.empty_like(draws.labels)
    for at in np.ndindex(draws.surplus.shape):
        labels[at] = homes[at][draws.labels[at]]
    return draws._replace(labels=labels)


def log_densities(
    draws: Draws, component: Component, x: np.ndarray
) -> Float[np.ndarray, "chain stored rows"]:
    """Each draw's log density at the rows `x`, near enough to compare the chains by."""
    found = np.empty((*draws.surplus.shape, len(x)))
    for at, _, weights, approximation in _outlines(draws, component, x):
        terms = np.log(weights)[..., None] + sum(block.log_densities() for block in approximation)
        found[at] = np.logaddexp.reduce(terms, 1, keepdims=True)
    return found


def join(
    weights: Float[np.ndarray, "*draws slots"],
    approximation: Approximation,
    named: np.ndarray | None = None,
) -> Int[np.ndarray, "*draws slots"]:
    """For each component, one that stands for its cluster, which has at most one `named`."""
    named = np.zeros(weights.shape, bool) if named is None else named
    groups = np.broadcast_to(np.arange(weights.shape[-1]), weights.shape).copy()
    squares = np.sum([block.squares() for block in approximation], 0)
    heights = np.log(weights) + sum(block.log_heights() for block in approximation)
    variances = _variances(weights, approximation)
    pairs = np.triu(_overlap(weights, squares), 1)
    for at in map(tuple, np.argwhere(pairs.any((-2, -1)))):
        own = [block.take(at) for block in approximation]
        sizes = np.stack([weights[at], weights[at] * variances[at]])
        groups[at] = _join_unparted(
            own, heights[at][:, None], squares[at], sizes, named[at], *np.nonzero(pairs[at])
        )
    return groups


def scattered(
    weights: Float[np.ndarray, " slots"], approximation: Approximation, groups: np.ndarray
) -> Bool[np.ndarray, " slots"]:
    """Which of one draw's components are in `groups` that lie thinly round a tight one."""
    same, squares = groups[:, None] == groups, sum(block.squares() for block in approximation)
    sizes = np.stack([weights, weights * _variances(weights, approximation)]) @ same
    return same @ (_is_scatter(sizes[..., None], sizes[:, None]) & (squares < REACH**2)).any(1)


def _variances(weights: np.ndarray, approximation: Approximation) -> np.ndarray:
    """The geometric mean over each component's axes."""
    normal = [block for block in approximation if isinstance(block, Gaussians)]
    heights = sum((block.log_heights().astype(float) for block in normal), 0 * weights)
    return np.exp(-2 * heights / max(sum(block.loc.shape[-1] for block in normal), 1))


def _is_scatter(wide: np.ndarray, tight: np.ndarray) -> np.ndarray:
    """Each has a weight, and that times its mean variance."""
    is_group = tight[0] >= np.maximum(_TIGHT_SHARES[0], _TIGHT_SHARES[1] * wide[0])
    return is_group & (wide[1] * tight[0] > _SCATTER**2 * tight[1] * wide[0])


def _overlap(
    weights: Float[np.ndarray, "*draws slots"], squares: Squares
) -> Bool[np.ndarray, "*draws slots slots"]:
    nearness = np.maximum(squares, 1e-30) ** -0.5
    ratios = (nearness / nearness.mT, weights[..., None] / weights[..., None, :])
    gains = (gain * abs(np.log(ratio)) for gain, ratio in zip(_REACH_GAINS, ratios, strict=True))
    return 2 / (nearness + nearness.mT) < np.minimum(REACH_OF_LIKES + sum(gains), REACH)


def _join_unparted(
    approximation: Approximation,
    heights: Float[np.ndarray, "slots 1"],
    squares: Squares,
    sizes: Float[np.ndarray, "2 slots"],
    named: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> Int[np.ndarray, " slots"]:
    """Join those of one draw's pairs that no valley parts, the highest valleys first."""
    group = np.arange(len(heights))
    between = sum(block.squares_between(first, second) for block in approximation)
    peaks = np.logaddexp.reduce(heights - squares / 2)
    on_path = (1 - _ALONG) * squares[:, first] + _ALONG * squares[:, second]
    on_path -= _ALONG * (1 - _ALONG) * between
    terms = heights - on_path / 2
    tops = terms.max(1)
    valleys = (tops + np.log(np.exp(terms - tops[:, None]).sum(1))).min(0)
    for pair in np.argsort(-valleys, kind="stable"):
        one, other = group == group[first[pair]], group == group[second[pair]]
        if one[second[pair]] or (named[one].any() and named[other].any()):
            continue
        if _is_scatter(a := sizes @ one, b := sizes @ other) or _is_scatter(b, a):
            continue
        if valleys[pair] > np.log(VALLEY) + min(peaks[one].max(), peaks[other].max()):
            group[other] = group[first[pair]]
    return group


def _outlines(draws: Draws, component: Component, x: np.ndarray) -> Iterator[tuple]:
    """Batches of draws with equally many components: where they are, their slots, and the rest."""
    occupied = np.zeros(draws.weights.shape, bool)
    for at in np.ndindex(draws.surplus.shape):
        occupied[at][draws.labels[at]] = True
    sizes = occupied.sum(-1)
    for size in np.unique(sizes):
        alike = np.argwhere(sizes == size)
        each = size * (size + len(x) + x[0].size) * x[0].size
        for some in blocks(len(alike), each, _NUMBERS_AT_ONCE):
            at = tuple(alike[some].T[..., None])
            slots = np.nonzero(occupied[at][:, 0])[1].reshape(-1, size)
            params = {name: np.concatenate(a[*at, slots]) for name, a in draws.params.items()}
            places = np.arange(slots.size).reshape(slots.shape)
            approximation = [block.take(places) for block in component.approximation(params, x)]
            yield (
                at,
                slots,
                np.maximum(draws.weights[*at, slots].astype(float), 1e-300),
                approximation,
            )
