"""The step that gives some cells wider bounds than their column's: censored or coarsely rounded."""

from typing import Any

import equinox as eqx
import numpy as np

from pkjax.components.distributions.base import HostRows
from pkjax.components.recoded.base import Recoding
from pkjax.components.rows import Data
from pkjax.data.columns.ties import on_grid

_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over any few rows


class Bounds(Recoding):
    """It must come last.

    Attributes:
        limits: for each censored value, its column, the value, the limit, and -1 if it stands for
            all below the limit or 1 for all above.
        grids: for each coarser rounding, its column, its step, the least size of a value that is so
            rounded, and the column's own step.
    """

    limits: tuple[tuple[int, float, float, int], ...] = eqx.field(static=True)
    grids: tuple[tuple[int, float, float, float], ...] = eqx.field(static=True)

    def forward(self, x: HostRows) -> HostRows:
        rows = x.copy()
        for j, value, limit, _ in self.limits:
            rows[x[:, j] == value, j] = limit
        return rows

    def without_densities(self, x: HostRows) -> HostRows:
        rows = x.copy()
        for j, value, _, _ in self.limits:
            rows[x[:, j] == value, j] = np.nan
        return rows

    def sides(self, x: HostRows) -> Any:
        sides = np.zeros(x.shape)
        for j, value, _, side in self.limits:
            sides[x[:, j] == value, j] = side
        return sides

    def bounded(self, x: HostRows, data: Data, latent: Any, is_query: bool) -> Data:
        values, low, high = (a.copy() for a in data)
        # A query has the density of its value before rounding.
        for j, step, least, finest in () if is_query else reversed(self.grids):
            own, rows = on_grid(x[:, j], (step, least), finest) & (x[:, j] != 0), self.forward(x)
            # Equal starting values would draw the clusters narrow enough to hold one each.
            spread = np.arange(own.sum()) * _GOLDEN % 1 - 0.5
            for end, shift in (low, -0.5), (high, 0.5), (values, 0.98 * spread):
                rows[own, j] = x[own, j] + shift * step
                end[own, j] = latent(rows)[own, j]
        for j, value, _, side in self.limits:
            own = x[:, j] == value
            near, far = (high, low) if side < 0 else (low, high)
            near[own, j], far[own, j] = values[own, j], side * np.inf
        return Data(values, low, high)

    def backward(self, random: np.random.Generator, rows: HostRows) -> HostRows:
        rows = rows.copy()
        for j, value, limit, side in self._written_as_numbers:
            rows[side * (rows[:, j] - limit) >= 0, j] = value
        return rows

    def cdf(self, inner: Any, column: int, rows: HostRows) -> np.ndarray:
        x, at = rows[:, column], rows.copy()
        own = [limit[1:] for limit in self._written_as_numbers if limit[0] == column]
        for _, limit, side in own:
            at[side * (x - limit) > 0, column] = limit
        found = inner.cdf(column, at)
        for value, _, side in own:
            found = np.where(x < value if side < 0 else x >= value, side > 0, found)
        return found

    @property
    def _written_as_numbers(self) -> list[tuple[int, float, float, int]]:
        """A floor or a ceiling, as against text such as '<0.6', which no drawn number could be."""
        return [own for own in self.limits if own[1] != np.nextafter(own[2], own[3] * np.inf)]
