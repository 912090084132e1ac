"""The step that takes a code such as -999, or a filled-in mean, for the gap that it stands for."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from pkjax.components.distributions.base import HostRows, Largest, Pools, Quantity
from pkjax.components.recoded.base import Recoding


class Placeholders(Recoding):
    """Each is a point mass with one chance for all clusters, so that it makes no cluster.

    It must come first.

    Attributes:
        masses: for each, its column, its value, and its share of that column's cells.
    """

    masses: tuple[tuple[int, float, float], ...] = eqx.field(static=True)

    def _by_column(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        table = np.array(self.masses)
        for j in np.unique(table[:, 0]):
            values, chances = table[table[:, 0] == j, 1:].T
            yield int(j), values, chances

    def forward(self, x: HostRows) -> HostRows:
        rows = x.copy()
        for j, value, _ in self.masses:
            rows[x[:, j] == value, j] = np.nan
        return rows

    def backward(self, random: np.random.Generator, rows: HostRows) -> HostRows:
        x = rows.copy()
        for j, values, chances in self._by_column():
            level = np.searchsorted(chances.cumsum(), random.random(len(x)))
            x[level < len(values), j] = values[level[level < len(values)]]
        return x

    def log_density(self, x: HostRows) -> Any:
        total = np.zeros(len(x))
        for j, values, chances in self._by_column():
            hits = x[:, j, None] == values
            own = np.where(hits.any(1), hits @ chances, 1 - chances.sum())
            total += np.where(np.isnan(x[:, j]), 0, np.log(own))
        return total

    def cdf(self, inner: Any, column: int, rows: HostRows) -> np.ndarray:
        own = [(value, chance) for j, value, chance in self.masses if j == column]
        passed = sum(chance * (value <= rows[:, column]) for value, chance in own)
        return (1 - sum(chance for _, chance in own)) * inner.cdf(column, rows) + passed

    def fill(
        self, inner: Any, random: Any, atoms: Any, rows: HostRows, largest: Largest
    ) -> HostRows:
        return inner.fill(random, atoms, self.forward(rows), largest)

    def quantities(self, inner: Any, pools: Pools, names: Sequence[str], largest: Largest) -> list:
        return inner.quantities(pools, names, largest) + [
            Quantity(f"probs[{value:.15g}]", names[j], np.full(pools.shape[0], chance))
            for j, value, chance in self.masses
        ]
