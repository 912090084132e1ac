"""Many drawn clusterings, and their contingency tables against one candidate.

A *cell* is one cluster of one draw. Every table is sparse, with a row for each of the
candidate's clusters and a column for each cell, so nothing is of size rows x rows.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from pkjax.posterior.draws import Draws, blocks

Labels = Int[np.ndarray, " rows"]
Table: TypeAlias = sparse.csr_array

_SMALL = 2**18  # entries
_DENSE = 2**24  # entries


class Loss(NamedTuple):
    """A distance (Σ f(sizes of a) + Σ f(sizes of b) - 2 Σ f(sizes of overlaps)) / scale(n).

    The search relies on `term`, which is f, being convex with f(0) = f(1) = 0.
    """

    term: Callable[[np.ndarray], np.ndarray]
    scale: Callable[[int], float]


LOSSES = {
    "vi": Loss(lambda m: m * np.log2(np.maximum(m, 1)), float),  # in bits
    "binder": Loss(lambda m: m * (m - 1.0), lambda n: max(n * (n - 1), 1)),  # a share of the pairs
}


class Ensemble:
    """Clusterings of the same rows, each numbered from zero, with weights that sum to one."""

    def __init__(self, labels: Int[np.ndarray, "rows draws"], weights: np.ndarray) -> None:
        self.labels = labels
        self.weights = weights / weights.sum()
        self.num_rows, self.num_draws = labels.shape
        self.num_clusters = labels.max(0).astype(np.int32) + 1
        self._first_cell = self.num_clusters.cumsum(dtype=np.int32) - self.num_clusters
        self.cell_draw = np.repeat(np.arange(self.num_draws), self.num_clusters)
        self.cell_weight = self.weights[self.cell_draw]

    @classmethod
    def of(cls, draws: Draws, most: int | None) -> Self:
        """The distinct clusterings among `most` stored draws, weighted by how often they came."""
        chain, place = draws.spread(most)
        n = draws.labels.shape[-1]
        dtype, seen = np.min_scalar_type(draws.weights.shape[-1] - 1), Counter[bytes]()
        for some in blocks(len(chain), n):  # `np.unique` would hold four copies of them all
            own = in_order_of_appearance(draws.labels[chain[some], place[some]]).astype(dtype)
            seen.update(map(np.ndarray.tobytes, own))
        distinct, counts = zip(*sorted(seen.items()), strict=True)
        del seen
        labels = np.frombuffer(b"".join(distinct), dtype).reshape(-1, n)
        del distinct
        return cls(np.ascontiguousarray(labels.T), np.array(counts))

    def some(self, draws: np.ndarray, most: int) -> Int[np.ndarray, "some rows"]:
        """The labels of up to `most` of `draws`, evenly spaced."""
        return self.labels[:, draws[:: -(-len(draws) // most)]].T.astype(int)

    def with_table(self, labels: np.ndarray) -> tuple[Labels, Table]:
        """A clustering, numbered from zero, and its table."""
        labels = np.unique(labels, return_inverse=True)[1]
        return labels, self.table(labels, int(labels.max()) + 1)

    def cells(self, rows: np.ndarray | slice) -> Int[np.ndarray, "rows draws"]:
        """The cell that holds each of `rows` in each draw."""
        return np.add(self.labels[rows], self._first_cell, dtype=np.int32)

    def members(self, rows: np.ndarray | slice) -> Table:
        """The same, as a matrix of zeros and ones with a column for each cell."""
        return indicators(self.cells(rows), len(self.cell_draw))

    def table(self, labels: Labels, size: int, rows: np.ndarray | None = None) -> Table:
        """How many rows each of `size` clusters shares with each cell; of `rows` only, if given."""
        rows = np.arange(self.num_rows) if rows is None else rows
        if self._is_small(size):
            return _compressed(self._dense_table(labels, size, rows))
        total = Table((size, len(self.cell_draw)))
        for some in blocks(len(rows), self.num_draws):
            total += indicators(labels[some, None], size).T.tocsr() @ self.members(rows[some])
        return total

    def moved(self, table: Table, rows: np.ndarray, old: Labels, new: Labels) -> Table:
        """The table once `rows` have gone from their `old` clusters to `new` ones."""
        size = max(table.shape[0], new.max() + 1)
        if self._is_small(size):
            dense = self._dense_table(new, size, rows) - self._dense_table(old, size, rows)
            dense[: table.shape[0]] += table.toarray().astype(dense.dtype)
            return _compressed(dense)
        table = table.copy()
        table.resize(size, table.shape[1])
        return table + self.table(new, size, rows) - self.table(old, size, rows)

    def _is_small(self, size: int) -> bool:
        """SciPy checks every sparse array that it makes, which costs more than small sums do."""
        return max(self.labels.size, size * len(self.cell_draw)) <= _SMALL

    def _dense_table(self, labels: Labels, size: int, rows: np.ndarray) -> np.ndarray:
        width = len(self.cell_draw)
        places = self.cells(rows) + width * labels.astype(np.intp)[:, None]
        return np.bincount(places.ravel(), minlength=size * width).reshape(size, width)

    def distances(self, labels: Labels, table: Table, loss: Loss) -> Float[np.ndarray, " draws"]:
        """The loss of `labels`, whose table this is, against each draw."""
        overlaps = np.bincount(table.indices, loss.term(table.data), table.shape[1])
        theirs = np.bincount(self.cell_draw, loss.term(table.sum(0)) - 2 * overlaps)
        ours = loss.term(np.bincount(labels)).sum()
        return np.maximum(ours + theirs, 0) / loss.scale(self.num_rows)


def cross_counts(one: Labels, other: Labels, shape: tuple[int, int]) -> Int[np.ndarray, "a b"]:
    """The dense contingency table of two clusterings."""
    cells = one.astype(np.intp) * shape[1] + other
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def rand_index(in_one: Any, in_other: Any, in_both: Any, n: int) -> np.ndarray:
    """From the ordered pairs of `n` rows that two clusterings join, adjusted for chance."""
    by_chance = in_one * in_other / max(n * (n - 1.0), 1)
    room = np.asarray((in_one + in_other) / 2 - by_chance)
    return np.divide(in_both - by_chance, room, np.ones_like(room), where=room > 0)


def indicators(columns: Int[np.ndarray, "rows ones"], width: int) -> Table:
    """The sparse matrix with ones in the given columns of each row."""
    starts = np.arange(len(columns) + 1, dtype=np.int32) * columns.shape[1]
    entries = np.ones(columns.size), columns.ravel().astype(np.int32, copy=False), starts
    return Table(entries, shape=(len(columns), width))


def _compressed(dense: np.ndarray) -> Table:
    places = np.flatnonzero(dense != 0)
    starts = np.searchsorted(places, np.arange(len(dense) + 1) * dense.shape[1])
    parts = dense.ravel()[places].astype(float), places % dense.shape[1], starts
    return Table(parts, shape=dense.shape)


def entries(table: Table, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`table[rows, columns]` as an array, through a dense copy where that is the cheaper."""
    if table.shape[0] * table.shape[1] <= min(32 * columns.size, _DENSE):
        return table.toarray()[rows, columns]
    table.sort_indices()
    rows = np.broadcast_to(rows, columns.shape)
    return table[rows.ravel(), columns.ravel()].reshape(columns.shape)


def in_order_of_appearance(labels: Int[np.ndarray, "draws rows"]) -> Int[np.ndarray, "draws rows"]:
    """Each draw's labels renumbered, so that equal clusterings have equal labels."""
    (draws, n), slots = labels.shape, int(labels.max()) + 1
    cells = (labels.astype(np.intp) + slots * np.arange(draws)[:, None]).ravel()
    first = np.full(draws * slots, cells.size)
    np.minimum.at(first, cells, np.arange(cells.size))
    rank = first.reshape(draws, slots).argsort(1).argsort(1)
    return rank.ravel()[cells].reshape(draws, n)
