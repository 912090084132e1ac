"""The labels that chains start from. A chain's depend only on the seed and on its index."""

from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Int

from pkjax._checks import as_count
from pkjax.posterior.draws import NUM_STARTS

Labels = Int[np.ndarray, "chains rows"]
Init = int | np.ndarray | None

MOST_DEFAULT_CLUSTERS = 16


def as_init(init: Any, n: int, limit: int | None = None) -> Init:
    """`init` as a number or as labels, with no more clusters than the prior's `limit`."""
    init = _as_init(init, n)
    if limit is not None and most_clusters(init) > limit:
        raise ValueError(f"init has {most_clusters(init)} clusters, but the prior allows {limit}.")
    return init


def _as_init(init: Any, n: int) -> Init:
    """A number of clusters, or labels numbered from zero, for all chains or for each."""
    if init is None:
        return None
    if np.ndim(init) == 0:
        count = as_count("init", init)
        if count > n:
            raise ValueError(f"init asks for {count} clusters, but there are only {n} rows.")
        return count
    labels = np.asarray(init)
    if labels.ndim > 2 or labels.shape[-1] != n or not labels.size:
        raise ValueError(
            f"init must have a label for each row, in the shape ({n},) or (chains, {n}), "
            f"but has the shape {labels.shape}."
        )
    if labels.dtype.kind in "OUS":
        bad = np.vectorize(lambda label: not isinstance(label, str | bytes | Integral))(labels)
        labels = labels.astype(str)
    else:
        bad = ~np.isfinite(labels) | (labels < 0) | (labels != np.floor(labels))
    if bad.any():
        raise ValueError(
            "The labels in init must be names or whole numbers from 0, but row "
            f"{np.argwhere(bad)[0, -1]} has {labels[bad][0]}."
        )
    renumber = lambda own: np.unique(own, return_inverse=True)[1].astype(np.int32)  # noqa: E731
    return np.apply_along_axis(renumber, -1, labels)


def for_rows(init: Init, order: np.ndarray, known: np.ndarray | None) -> Init:
    """`init` for the rows that chains work with. Labels must agree with the classes known."""
    if not isinstance(init, np.ndarray):
        return init
    init = init[..., order]
    if known is None:
        return init
    for labels in np.atleast_2d(init):
        rows = np.flatnonzero(known >= 0)
        own, classes = labels[rows], known[rows]
        first_alike = [np.unique(a, True, True)[1:] for a in (own, classes)]
        (a, b) = (first[places] for first, places in first_alike)
        if (a != b).any():
            at = int((a != b).argmax())
            pair = order[rows[[min(a[at], b[at]), at]]]
            raise ValueError(
                f"init and known disagree on whether rows {pair[0]} and {pair[1]} share a cluster. "
                "Mend init, or leave it out."
            )
    return init


def most_clusters(init: Init) -> int:
    """The clusters that the first capacity must exceed."""
    return int(init.max()) + 1 if isinstance(init, np.ndarray) else init or 1


def starting_labels(
    init: Init,
    x: np.ndarray,
    seed: np.ndarray,
    num_chains: int,
    capacity: int,
    limit: int | None = None,
    known: np.ndarray | None = None,
) -> Labels:
    """Each chain's first labels. Chains share a few starts, as nested R-hat needs."""
    if isinstance(init, np.ndarray):
        return np.broadcast_to(init, (num_chains, len(x)))
    generator, num_starts = np.random.default_rng(seed), min(num_chains, NUM_STARTS)
    if init is None:
        starts = _far_apart(x, generator, num_starts, min(capacity // 2, limit or capacity))
    else:
        dealt = np.arange(len(x), dtype=np.int32) % init
        starts = np.stack([generator.permutation(dealt) for _ in range(num_starts)])
    if known is not None:
        starts = _around_classes(starts, x, known, min(capacity - 1, limit or capacity))
    return starts[np.arange(num_chains) % NUM_STARTS]


def _around_classes(starts: Labels, x: np.ndarray, known: np.ndarray, most: int) -> Labels:
    """Each class in a slot of its own, with the rows nearest it.

    A starting cluster with no known row stays apart, while there are no more than `most` in all.
    """
    z, count = _standardised(x), int(known.max()) + 1
    nearest, best = np.zeros(len(x), np.int32), np.full(len(x), np.inf)
    for code in range(count):
        distances = ((z - z[known == code].mean(0)) ** 2).sum(1)
        nearest[distances < best], best = code, np.minimum(best, distances)
    nearest = np.where(known < 0, nearest, known)
    for labels in starts:
        apart = np.setdiff1d(labels, labels[known >= 0])[: max(most - count, 0)]
        labels[:] = np.where(
            np.isin(labels, apart), count + np.searchsorted(apart, labels), nearest
        )
    return starts


def _far_apart(x: np.ndarray, generator: np.random.Generator, num_chains: int, most: int) -> Labels:
    """Each row joins the nearest of a few random rows, whose number differs from chain to chain.

    Rows dealt at random would not do: with many rows, every cluster would look like the whole.
    """
    most = max(1, min(len(x), most, MOST_DEFAULT_CLUSTERS))
    # Steps of the golden ratio cover the range evenly, however few the chains.
    num_anchors = np.ceil(most * ((0.5 + np.arange(num_chains) * (5**0.5 - 1) / 2) % 1))
    anchors = (generator.random((num_chains, most)) * len(x)).astype(int)
    z = _standardised(x)
    labels = np.zeros((num_chains, len(x)), np.int32)
    best = np.full(labels.shape, -np.inf, np.float32)
    for slot in range(most):
        anchor = z[anchors[:, slot]]
        offset = np.where(slot < num_anchors, (anchor**2).sum(1) / 2, np.inf)
        nearness = np.einsum("cd,dn->cn", anchor, z.T)
        nearness -= offset[:, None]
        np.putmask(labels, nearness > best, slot)
        np.maximum(best, nearness, out=best)
    return labels


def _standardised(x: np.ndarray) -> np.ndarray:
    z = np.nan_to_num(x.reshape(len(x), -1).astype(np.float64), copy=False, posinf=0, neginf=0)
    z -= z.mean(0)
    spread = z.std(0)
    z /= np.where(spread > 0, spread, 1)
    return z.astype(np.float32, order="F")
