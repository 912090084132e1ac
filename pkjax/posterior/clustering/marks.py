"""Which columns part the clusters, and what sets each cluster apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pkjax.posterior.columns import Column
from pkjax.posterior.text import Rounding, one_line, percent

Labels = Int[np.ndarray, " rows"]

_LEAST_STRENGTH = 0.5  # in SDs of the whole column
_MOST_MARKS = 3

# A middling cluster has other rows on both sides. It stands out if it fills its own stretch.
_STRETCH = 1.5  # of its SDs, each way
_LEAST_FILL = 0.7
_LEAST_SIDE = 0.2  # as a share of the other rows
_LEAST_ROWS = 5


class _Mark(NamedTuple):
    strength: float
    words: str


def parting_power(column: Column, labels: Labels) -> float:
    """How well a column parts the clusters, from 0 if they are alike in it to 1 if cleanly.

    It is the variation between the clusters, as a share of the most there could be. Numbers count
    by their ranks, so that a long tail does not decide. Many categories may vary within each
    cluster and still tell which it is, so they also count by how well they do that.
    """
    if column.levels:
        counts = column.counts(labels)
        by_chance = (np.count_nonzero(counts.sum(0)) - 1) / max(counts.sum() - 1, 1)
        telling = (_explained(counts.T) - by_chance) / (1 - by_chance) if by_chance < 1 else 0
        return float(np.clip(max(_explained(counts), telling), 0, 1))
    places, own = ranks(column.values), labels[~np.isnan(column.values)]
    if not len(own):
        return 0.0
    # Even clusters with no overlap leave some of the ranks' variation within them.
    most = min(places.var(), (len(own) ** 2 - (np.bincount(own) ** 3.0).sum() / len(own)) / 12)
    between = _means(places, own, labels.max() + 1)[own].var()
    return float(min(between / most, 1)) if most > 1e-3 else 0.0


def ranked(columns: list[Column], labels: Labels) -> list[Column]:
    """The columns, from the one that parts the clusters best."""
    return sorted(columns, key=lambda column: -round(parting_power(column, labels), 9))


def marks(columns: list[Column], labels: Labels) -> list[list[str]]:
    """For each cluster, a few phrases such as "high depth (17.2)", strongest first."""
    return marks_within(columns, labels, np.arange(len(labels)), labels)


def marks_within(
    columns: list[Column], labels: Labels, rows: Int[np.ndarray, " some"], parts: Labels
) -> list[list[str]]:
    """The same for the `parts` of some `rows`, with numbers rounded as for the whole clusters."""
    found = []
    for column in columns:
        some = column._replace(values=column.values[rows])
        if np.isnan(some.values).all():
            found.append([_Mark(0, "")] * (parts.max() + 1))
        elif column.levels:
            found.append(_category_marks(some, parts))
        else:
            found.append(_number_marks(some, parts, column.rounding(labels)))
    each = zip(*found, strict=True)
    strongest = (sorted(own, key=lambda mark: -mark.strength)[:_MOST_MARKS] for own in each)
    return [[mark.words for mark in own if mark.strength > _LEAST_STRENGTH] for own in strongest]


def ranks(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " seen"]:
    """The places in order of the values that are not missing. Equal values share theirs."""
    _, which, counts = np.unique(values[~np.isnan(values)], return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[which]


def _category_marks(column: Column, labels: Labels) -> list[_Mark]:
    counts = column.counts(labels)
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    overall = counts.sum(0) / counts.sum()
    gaps = _gaps(shares, counts.sum(1, keepdims=True), np.sqrt(overall * (1 - overall)))
    gaps *= shares > 0.5
    name = one_line(column.name)
    return [
        _Mark(gap[code], f"{name} {one_line(column.levels[code])} ({percent(share[code])})")
        for gap, share, code in zip(gaps, shares, gaps.argmax(1), strict=True)
    ]


def _number_marks(column: Column, labels: Labels, rounded: Rounding) -> list[_Mark]:
    places, own = ranks(column.values), labels[~np.isnan(column.values)]
    sizes = np.bincount(own, minlength=labels.max() + 1)
    gaps = _gaps(_means(places, own, len(sizes)), sizes, places.std())
    means = column.by_cluster(labels)["mean"]
    each = zip(gaps, *_middling(places, own, sizes), means, strict=True)
    return [
        _Mark(
            max(abs(gap), fill),
            f"{'middling' if is_between else 'high' if gap > 0 else 'low'} "
            f"{one_line(column.name)} ({rounded(mean)})",
        )
        for gap, is_between, fill, mean in each
    ]


def _gaps(means: np.ndarray, sizes: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """From the other rows and not from all, or the largest cluster could never stand out."""
    rest = sizes.sum() - sizes
    others = ((sizes * means).sum(0) - sizes * means) / np.maximum(rest, 1)
    return (means - others) / (sd + 1e-12) * ((sizes > 0) & (rest > 0))


def _middling(places: np.ndarray, labels: Labels, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Which clusters are middling, and how much of its stretch each fills, or zero if little."""
    centres = _means(places, labels, len(sizes))
    offsets = places - centres[labels]
    reach = _STRETCH * np.sqrt(_means(offsets**2, labels, len(sizes)))
    ordered = np.sort(places)
    below = np.searchsorted(ordered, centres - reach)
    above = len(places) - np.searchsorted(ordered, centres + reach, "right")
    own_below = np.bincount(labels, offsets < -reach[labels], len(sizes))
    own_above = np.bincount(labels, offsets > reach[labels], len(sizes))
    fill = (sizes - own_below - own_above) / np.maximum(len(places) - below - above, 1)
    side = np.minimum(below - own_below, above - own_above) / np.maximum(len(places) - sizes, 1)
    is_between = side > _LEAST_SIDE
    return is_between, fill * (is_between & (fill > _LEAST_FILL) & (sizes >= _LEAST_ROWS))


def _explained(counts: Int[np.ndarray, "given told"]) -> float:
    """Goodman and Kruskal's tau: how much of the columns' variation the rows account for."""
    if np.count_nonzero(counts.sum(0)) < 2:
        return 0.0
    shares = counts / counts.sum()
    blind = (shares.sum(0) ** 2).sum()
    informed = ((shares**2).sum(1) / np.maximum(shares.sum(1), 1e-300)).sum()
    return float((informed - blind) / (1 - blind))


def _means(values: np.ndarray, labels: Labels, size: int) -> Float[np.ndarray, " size"]:
    return np.bincount(labels, values, size) / np.maximum(np.bincount(labels, minlength=size), 1)
