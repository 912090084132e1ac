"""Joining the components of a draw into clusters. It summarises, and never touches a chain.

A skewed or heavy-tailed group takes several normals. Two components are joined if no valley in
the density parts them (Hennig 2010), and they overlap. Without the second test, a broad class
would be joined to any tight one on whose shoulder it sits.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from pkjax.components.base import Component
from pkjax.components.outline import Outline
from pkjax.posterior.draws import Draws

VALLEY = 0.75  # a dip to less than this share of the lower peak parts two groups
REACH = 3.0  # centres further apart than this many of their mean SDs do not overlap

_ALONG = np.linspace(0, 1, 17)[:, None, None]


def merged(draws: Draws, component: Component, x: np.ndarray) -> Draws:
    """The draws with each row labelled by its cluster. Component and rows are in working units."""
    labels = np.empty_like(draws.labels)
    for at, slots, weights, outline in _outlines(draws, component, x[:1]):
        homes = np.zeros(draws.weights.shape[-1], labels.dtype)
        homes[slots] = slots[join(weights, outline)]
        labels[at] = homes[draws.labels[at]]
    return draws._replace(labels=labels)


def log_densities(
    draws: Draws, component: Component, x: np.ndarray
) -> Float[np.ndarray, "chain stored rows"]:
    """Each draw's log density at the rows `x`, near enough to compare the chains by."""
    found = np.empty((*draws.surplus.shape, len(x)))
    for at, _, weights, outline in _outlines(draws, component, x):
        terms = np.log(weights)[:, None] + sum(block.log_densities() for block in outline)
        found[at] = np.logaddexp.reduce(terms)
    return found


def join(weights: Float[np.ndarray, " slots"], outline: Outline) -> Int[np.ndarray, " slots"]:
    """For each component, one that stands for its cluster."""
    group = np.arange(len(weights))
    gram = np.sum([block.gram() for block in outline], 0)
    squares = gram.diagonal(0, 1, 2)
    with np.errstate(divide="ignore"):
        nearness = 1 / np.sqrt(np.maximum(squares, 0))
    first, second = np.nonzero(np.triu(nearness + nearness.T > 2 / REACH, 1))
    if not len(first):
        return group
    heights = (np.log(weights) + sum(block.log_heights() for block in outline))[:, None]
    peaks = np.logaddexp.reduce(heights - squares / 2)
    on_path = (1 - _ALONG) ** 2 * squares[:, first] + _ALONG**2 * squares[:, second]
    on_path += 2 * _ALONG * (1 - _ALONG) * gram[:, first, second]
    valleys = np.logaddexp.reduce(heights - on_path / 2, 1).min(0)
    for pair in np.argsort(-valleys, kind="stable"):
        one, other = group == group[first[pair]], group == group[second[pair]]
        if valleys[pair] > np.log(VALLEY) + min(peaks[one].max(), peaks[other].max()):
            group[other] = group[first[pair]]
    return group


def _outlines(draws: Draws, component: Component, x: np.ndarray) -> Iterator[tuple]:
    for at in np.ndindex(draws.surplus.shape):
        slots = np.flatnonzero(np.bincount(draws.labels[at]))
        params = {name: a[at][slots] for name, a in draws.params.items()}
        weights = np.maximum(draws.weights[at][slots].astype(float), 1e-300)
        yield at, slots, weights, component.outline(params, x)
