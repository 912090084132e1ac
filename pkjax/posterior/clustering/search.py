"""The search for the clustering of least expected loss.

Descents from many starts run on a small part of the rows and draws. The best few then descend
on all of them. A descent moves rows and merges clusters while the true expected loss falls.
"""

import hashlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from pkjax.posterior.clustering.contingency import (
    Ensemble,
    Labels,
    Loss,
    Table,
    entries,
    in_order_of_appearance,
)
from pkjax.posterior.draws import blocks

_SCOUT_ROWS = 1000
_SCOUT_LABELS = 2**16  # rows times draws
_STARTS = 8
_QUICK_STARTS = 3
_SHAKES = 16
_FINALISTS = 4
_FINAL_LABELS = 2**22  # rows times draws, over all the finalists
_WORK = 2**25  # overlaps read in one pass over the rows, unless that is under 8 a cell
# Shares of the largest loss that there can be.
_SETTLED = 1e-7  # a descent ends with a pass that gains less
_ROUNDING = 1e-12


class Candidate(NamedTuple):
    """A clustering with its table, and the part of its expected loss that depends on it."""

    labels: Labels
    table: Table
    cost: float


def search(ensemble: Ensemble, loss: Loss) -> Candidate:
    """The best clustering found. The same draws always give the same one."""
    random = np.random.default_rng(0)
    n = ensemble.num_rows
    rows = np.sort(random.choice(n, min(n, _SCOUT_ROWS), replace=False))
    draws, weights = np.arange(ensemble.num_draws), ensemble.weights
    if len(rows) * len(draws) > _SCOUT_LABELS:
        chosen = random.choice(draws, _SCOUT_LABELS // len(rows), p=weights)
        draws, weights = np.unique(chosen, return_counts=True)
    scout = Search(Ensemble(ensemble.labels[np.ix_(rows, draws)], weights), loss)
    finalists = scout.explore(random)[
        : np.clip(_FINAL_LABELS // ensemble.labels.size, 1, _FINALISTS)
    ]
    whole = Search(ensemble, loss)
    ends = (whole.descend(whole.extend(found.labels, rows)) for found in finalists)
    return min(ends, key=lambda end: end.cost)


def quick_search(ensemble: Ensemble, loss: Loss) -> Candidate:
    """The same from only a few starts."""
    starts = ensemble.some(np.arange(ensemble.num_draws), _QUICK_STARTS)
    ends = map(Search(ensemble, loss).descend, [0 * starts[0], *starts])
    return min(ends, key=lambda end: end.cost)


def at_size(ensemble: Ensemble, loss: Loss, best: Candidate, size: int) -> Candidate:
    """The best clustering of `size` clusters, or of as many as any draw has.

    Where the draws part the rows in several ways, the `best` of any size would hedge between them.
    """
    size = min(size, int(ensemble.num_clusters.max()))
    if best.table.shape[0] == size:
        return best
    draws = np.flatnonzero(ensemble.num_clusters == size)
    return Search(ensemble, loss).keep_size(ensemble.some(draws, _STARTS + _SHAKES))


def _identity(candidate: Candidate) -> bytes:
    return hashlib.sha256(in_order_of_appearance(candidate.labels[None]).tobytes()).digest()


class Search:
    """The steps of the search, under one loss and one ensemble of draws."""

    def __init__(self, ensemble: Ensemble, loss: Loss) -> None:
        self.ensemble = ensemble
        self.term = loss.term
        largest = loss.term(np.array(ensemble.num_rows + 1))
        self.settled, self.tolerance = _SETTLED * largest, _ROUNDING * largest
        self._ends: dict[bytes, Candidate] = {}

    def explore(self, random: np.random.Generator) -> list[Candidate]:
        """Distinct local optima, best first."""
        n, drawn = self.ensemble.num_rows, self.ensemble.labels
        draws = random.choice(drawn.shape[1], _STARTS + _SHAKES, p=self.ensemble.weights)
        starts = [np.zeros(n, int), *drawn[:, np.unique(draws[:_STARTS])].T]
        found = [self.descend(start) for start in starts]
        for turn, draw in enumerate(drawn[:, draws[_STARTS:]].T.astype(int)):
            # No descent splits a cluster, so cut the best along a draw's borders or carve
            # one of the draw's clusters out of it.
            best = min(found, key=lambda candidate: candidate.cost).labels
            carved = np.where(draw == draw[random.integers(n)], -1, best)
            found.append(self.descend(carved if turn % 2 else draw * n + best))
        distinct = {_identity(one): one for one in found}
        return sorted(distinct.values(), key=lambda candidate: candidate.cost)

    def extend(self, labels: Labels, rows: np.ndarray) -> Labels:
        """Labels for all rows from those of some: each other row goes where it costs least."""
        size, n = labels.max() + 1, self.ensemble.num_rows
        whole = np.full(n, -1)
        whole[rows] = labels
        if len(rows) == n:
            return whole
        targets, _ = self._cheapest_moves(self.ensemble.table(labels, size, rows), whole)
        return np.select([whole >= 0, targets >= 0], [whole, targets], size + np.arange(n))

    def descend(self, labels: Labels) -> Candidate:
        """The local optimum below `labels`."""
        current = self._candidate(*self.ensemble.with_table(labels))
        passed = []
        # Most descents soon meet the path of an earlier one.
        while (place := _identity(current)) not in self._ends:
            passed.append(place)
            goal = current.cost - self.settled
            current = self._move_rows(current)
            if current.cost > goal:
                current = self._merge(current)
            if current.cost > goal:
                break
        else:
            current = self._ends[place]
        self._ends |= dict.fromkeys(passed, current)
        return current

    def keep_size(self, starts: np.ndarray) -> Candidate:
        """The best of the starts, with rows moved for as long as no cluster comes or goes."""
        size = starts.max() + 1
        each = (self._candidate(labels, self.ensemble.table(labels, size)) for labels in starts)
        current = min(each, key=lambda candidate: candidate.cost)
        while True:
            moved = self._move_rows(current)
            if moved.table.shape[0] != size or moved.cost > current.cost - self.settled:
                return current
            current = moved

    def _candidate(self, labels: Labels, table: Table) -> Candidate:
        sizes = np.bincount(labels)
        overlaps = self.term(table.data) @ self.ensemble.cell_weight[table.indices]
        cost = self.term(sizes).sum() - 2 * overlaps
        if table.shape[0] > np.count_nonzero(sizes):
            labels, table = (np.cumsum(sizes > 0) - 1)[labels], table[np.flatnonzero(sizes)]
        return Candidate(labels, table, cost)

    def _relabel(self, old: Candidate, rows: np.ndarray, targets: Labels) -> Candidate:
        labels = old.labels.copy()
        labels[rows] = targets
        table = self.ensemble.moved(old.table, rows, old.labels[rows], targets)
        return self._candidate(labels, table)

    def _move_rows(self, current: Candidate) -> Candidate:
        """Move at once all rows that gain by moving alone, or else the keenest half, and so on."""
        targets, costs = self._cheapest_moves(current.table, current.labels)
        gains = self._staying_costs(current) - costs
        movers = np.flatnonzero(gains > self.tolerance)
        movers = movers[np.argsort(-gains[movers], kind="stable")]
        alone = movers[targets[movers] < 0]
        targets[alone] = current.table.shape[0] + np.arange(len(alone))
        while len(movers):
            moved = self._relabel(current, movers, targets[movers])
            if moved.cost < current.cost - self.tolerance:
                return moved
            movers = movers[: len(movers) // 2]
        return current

    def _merge(self, current: Candidate) -> Candidate:
        """Merge the disjoint pairs of clusters that gain most. Their gains add up."""
        sizes = np.bincount(current.labels)
        overlaps = self._largest_overlaps(current.table).tocoo()
        cell, cluster, shared = overlaps.row, overlaps.col, overlaps.data
        total = Table((len(sizes), len(sizes)))
        left = np.arange(len(cell))
        for gap in range(1, np.bincount(cell).max()):  # every two entries of the same cell
            left = left[left + gap < len(cell)]
            left = left[cell[left] == cell[left + gap]]
            saved = self._union(shared[left], shared[left + gap])
            saved *= 2 * self.ensemble.cell_weight[cell[left]]
            total += Table((saved, (cluster[left], cluster[left + gap])), shape=total.shape)
        pairs = total.tocoo()
        gains = pairs.data - self._union(sizes[pairs.row], sizes[pairs.col])
        home, taken = np.arange(len(sizes)), np.zeros(len(sizes), bool)
        for best in np.argsort(-gains, kind="stable")[: (gains > self.tolerance).sum()]:
            a, b = pairs.row[best], pairs.col[best]
            if not (taken[a] or taken[b]):
                home[b], taken[a], taken[b] = a, True, True
        rows = np.flatnonzero(home[current.labels] != current.labels)
        return self._relabel(current, rows, home[current.labels[rows]]) if len(rows) else current

    def _union(self, a: np.ndarray, b: np.ndarray | int) -> np.ndarray:
        return self.term(a + b) - self.term(a) - self.term(np.asarray(b))

    def _staying_costs(self, current: Candidate) -> Float[np.ndarray, " rows"]:
        """What each row adds to the cost by being in its own cluster."""
        labels, steps = current.labels, current.table.copy()
        steps.data = self._union(steps.data - 1, 1)
        steps.eliminate_zeros()
        costs = self._union(np.bincount(labels) - 1, 1)[labels].astype(float)
        for some in blocks(len(labels), self.ensemble.num_draws):
            overlaps = entries(steps, labels[some, None], self.ensemble.cells(some))
            costs[some] -= 2 * overlaps @ self.ensemble.weights
        return costs

    def _cheapest_moves(
        self, table: Table, labels: Labels
    ) -> tuple[Labels, Float[np.ndarray, " rows"]]:
        """The other cluster that each row joins most cheaply, and the cost.

        A label of -1 is no cluster yet, and a target of -1 is a new one, which costs nothing.
        """
        steps = self._largest_overlaps(table)
        weights = np.repeat(self.ensemble.cell_weight, np.diff(steps.indptr))
        steps.data = -2 * weights * self._union(steps.data, 1)
        if steps.shape[0] * steps.shape[1] <= 16 * steps.nnz:
            steps = steps.toarray()
        growth = self._union(np.bincount(labels[labels >= 0]), 1)
        targets, least = np.full(len(labels), -1), np.zeros(len(labels))
        for some in blocks(len(labels), self.ensemble.num_draws):
            options = sparse.coo_array(self.ensemble.members(some) @ steps)
            row, cluster = options.row + some.start, options.col
            costs = np.where(cluster == labels[row], 0, options.data + growth[cluster])
            np.minimum.at(least, row, costs)
            best = (costs < 0) & (costs == least[row])
            targets[row[best]] = cluster[best]
        return targets, least

    def _largest_overlaps(self, table: Table) -> Table:
        """The table by cell, keeping as many of each cell's clusters as a pass can afford.

        Leaving overlaps out can hide a gain, but never invents one.
        """
        by_cell = table.T.tocsr()
        lengths, most = np.diff(by_cell.indptr), max(8, _WORK // self.ensemble.labels.size)
        if lengths.max() > most:
            order = np.lexsort((-by_cell.data, np.repeat(np.arange(len(lengths)), lengths)))
            rank = np.arange(by_cell.nnz) - np.repeat(by_cell.indptr[:-1], lengths)
            by_cell.data[order[rank >= most]] = 0
            by_cell.eliminate_zeros()
        return by_cell
