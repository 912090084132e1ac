"""The step that takes a wide table's skewed amounts to their logarithms, before it is projected."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from pkjax.components.distributions.base import Given, HostRows, Largest, Pools, Quantity
from pkjax.components.recoded.base import Recoding


class Logarithms(Recoding):
    """Each of the columns at `places` becomes log(x + offset). What falls below zero is a zero.

    Attributes:
        offsets: zero for a column that has no zeros.
        variances: of each logarithm given the rest of its row, by which a mean is taken back.
    """

    places: tuple[int, ...] = eqx.field(static=True)
    offsets: Float[np.ndarray, " d"]
    variances: Float[np.ndarray, " d"]

    def __repr__(self) -> str:
        return f"Logarithms({len(self.places)} columns)"

    def _is_impossible(self, x: HostRows) -> np.ndarray:
        return (x[:, self.places] < 0) | (x[:, self.places] + self.offsets == 0)

    def forward(self, x: HostRows) -> HostRows:
        rows, shifted = x.copy(), x[:, self.places] + self.offsets
        rows[:, self.places] = np.log(np.where(self._is_impossible(x), np.nan, shifted))
        return rows

    def backward(self, random: np.random.Generator, rows: HostRows) -> HostRows:
        x = rows.copy()
        x[:, self.places] = np.maximum(np.exp(rows[:, self.places]) - self.offsets, 0)
        return x

    def log_density(self, x: HostRows) -> Any:
        log_jacobian = -np.nansum(self.forward(x)[:, self.places], 1)
        return np.where(self._is_impossible(x).any(1), -np.inf, log_jacobian)

    def cdf(self, inner: Any, column: int, rows: HostRows) -> np.ndarray:
        if column not in self.places:
            return inner.cdf(column, rows)
        x, at = rows[:, column], rows.copy()
        with np.errstate(divide="ignore"):
            at[:, column] = np.log(np.maximum(x, 0) + self.offsets[self.places.index(column)])
        return np.where(x < 0, 0, inner.cdf(column, at))

    def fill(
        self, inner: Any, random: Any, atoms: Any, rows: HostRows, largest: Largest
    ) -> HostRows:
        filled = inner.fill(random, atoms, self.forward(rows), largest)
        filled[:, self.places] += self.variances / 2
        return self.backward(random, filled)

    def given(self, inner: Any, column: int, rows: HostRows, largest: Largest) -> Given:
        found = super().given(inner, column, rows, largest)
        if column not in self.places:
            return found
        offset, sd = self.offsets[self.places.index(column)], found.mean(1.0) - found.mean(0.0)

        def mean(shift: Any) -> np.ndarray:
            # A cluster that no row has joined may have a mean beyond any bound.
            logs = np.minimum(found.mean(shift) + sd**2 / 2, np.log(largest[column] + offset))
            return np.maximum(np.exp(logs) - offset, 0)

        return found._replace(mean=mean)

    def quantities(self, inner: Any, pools: Pools, names: Sequence[str], largest: Largest) -> list:
        """Each cluster's `loc` and `scale` become the `mean` and `sd` of a log-normal."""
        found: list[Quantity] = inner.quantities(pools, names, largest)
        at = {(own.parameter, own.column): place for place, own in enumerate(found)}
        for name, offset in zip((names[j] for j in self.places), self.offsets, strict=True):
            first, second = at["loc", name], at["scale", name]
            variance = found[second].values ** 2
            mean = np.exp(found[first].values + variance / 2)
            found[first] = Quantity("mean", name, np.maximum(mean - offset, 0))
            found[second] = Quantity("sd", name, mean * np.sqrt(np.expm1(variance)))
        return found
