"""Steps that join dummy columns, unwrap directions and set point masses apart."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from pkjax.components.distributions.base import Given, HostRows, Largest, Pools
from pkjax.components.recoded.base import Recoding


class Dummies(Recoding):
    """Each set of columns becomes one category, in the first one's place.

    A level is the place within the set of the column that has the one, and last comes none.
    """

    sets: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def sources(self, width: int) -> list[int]:
        return [j for j in range(width) if not any(j in own[1:] for own in self.sets)]

    def forward(self, x: HostRows) -> HostRows:
        x = x.copy()
        for own in self.sets:
            ones, unknown = x[:, own] == 1, np.isnan(x[:, own]).any(1)
            none = np.where(unknown, np.nan, len(own))
            x[:, own[0]] = np.where(ones.any(1), ones.argmax(1), none)
        return x[:, self.sources(x.shape[1])]

    def backward(self, random: np.random.Generator, rows: HostRows) -> HostRows:
        x = np.empty((len(rows), rows.shape[1] + sum(len(own) - 1 for own in self.sets)))
        x[:, self.sources(x.shape[1])] = rows
        for own in self.sets:
            x[:, own] = x[:, own[:1]] == np.arange(len(own))
        return x

    def log_density(self, x: HostRows) -> Any:
        return sum(np.where((x[:, own] == 1).sum(1) > 1, -np.inf, 0) for own in self.sets)

    def given(self, inner: Any, column: int, rows: HostRows, largest: Largest) -> Given:
        """A few of a set's columns rule out some levels, and leave the others."""
        sources, rest = self.sources(rows.shape[1]), self.forward(rows)
        places = [sources.index(own[0]) for own in self.sets]
        rest[:, places], largest = np.nan, largest[sources]
        first = next((own[0] for own in self.sets if column in own), column)
        found = inner.given(sources.index(first), rest, largest)
        for place, own in zip(places, self.sets, strict=True):
            cells, levels = rows[:, None, own], np.eye(len(own) + 1, len(own))
            probs = inner.given(place, rest[:1] * np.nan, largest).mean(0.0)[..., : len(levels)]
            probs = probs * (np.isnan(cells) | (cells == levels)).all(-1)
            total = probs.sum(-1) + 1e-300
            found = found._replace(log_density=found.log_density + np.log(total))
            if column in own:
                one = probs[..., own.index(column)] / total
                found = found._replace(mean=lambda _, one=one: np.stack([1 - one, one], -1))
        return found


class Angles(Recoding):
    """Each direction is cut open where it has the fewest cells, and is then a measurement.

    Attributes:
        cuts: for each, its column, its period, the cut, and the least value as the table writes it.
    """

    cuts: tuple[tuple[int, float, float, float], ...] = eqx.field(static=True)

    def forward(self, x: HostRows) -> HostRows:
        x = x.copy()
        for j, period, cut, _ in self.cuts:
            x[:, j] -= period * np.floor((x[:, j] - cut) / period)
        return x

    def backward(self, random: np.random.Generator, rows: HostRows) -> HostRows:
        rows = rows.copy()
        for j, period, _, least in self.cuts:
            rows[:, j] = np.round(least + (rows[:, j] - least) % period, 10)
        return rows

    def cdf(self, inner: Any, column: int, rows: HostRows) -> np.ndarray:
        """From the least value that the table would write."""
        for _, period, _, least in (own for own in self.cuts if own[0] == column):
            below, turns = np.clip(rows[:, column], least, least + period), range(-3, 3)

            def at(values: Any) -> np.ndarray:
                return inner.cdf(column, np.broadcast_to(np.c_[values + 0 * below], rows.shape))  # noqa: B023

            found = sum(at(below + period * turn) - at(least + period * turn) for turn in turns)
            return np.where(rows[:, column] >= least + period, 1, found)
        return inner.cdf(column, rows)


class Hurdles(Recoding):
    """A value that many cells hold has its own chance in each cluster, and then no number.

    Each such column gains a category at the table's end. Its first level is any other value.
    """

    masses: tuple[tuple[int, tuple[float, ...]], ...] = eqx.field(static=True)

    def sources(self, width: int) -> list[int]:
        return [*range(width), *(j for j, _ in self.masses)]

    def forward(self, x: HostRows) -> HostRows:
        rows = x[:, self.sources(x.shape[1])]
        for place, (j, values) in enumerate(self.masses, x.shape[1]):
            level = (x[:, j, None] == values) @ np.arange(1, len(values) + 1)
            rows[:, place] = np.where(np.isnan(x[:, j]), np.nan, level)
            rows[level > 0, j] = np.nan
        return rows

    def backward(self, random: np.random.Generator, rows: HostRows) -> HostRows:
        x = rows[:, : (width := rows.shape[1] - len(self.masses))].copy()
        for place, (j, values) in enumerate(self.masses, width):
            level = rows[:, place].astype(int)
            x[:, j] = np.where(level > 0, np.take(values, level - 1), x[:, j])
        return x

    def _chances(self, inner: Any, place: int, values: Sequence[float]) -> np.ndarray:
        block, column = inner.block_of(place)
        return block.probs[:, column, : len(values) + 1]

    def cdf(self, inner: Any, column: int, rows: HostRows) -> np.ndarray:
        found = super().cdf(inner, column, rows)
        for place, (j, values) in enumerate(self.masses, rows.shape[1]):
            if j == column:
                chances, passed = (
                    self._chances(inner, place, values),
                    np.c_[[*values]] <= rows[:, j],
                )
                found = chances[:, :1] * found + chances[:, 1:] @ passed
        return found

    def fill(
        self, inner: Any, random: Any, atoms: Any, rows: HostRows, largest: Largest
    ) -> HostRows:
        own, width = self.forward(rows), rows.shape[1]
        largest = largest[self.sources(width)]
        filled = inner.fill(random, atoms, own, largest)[:, :width]
        for place, (j, values) in enumerate(self.masses, width):
            if len(gaps := np.flatnonzero(np.isnan(rows[:, j]))):
                # Draw by draw, since the chances and the mean both depend on the cluster.
                each, copies = atoms[:, gaps].reshape(1, -1), np.tile(own[gaps], (len(atoms), 1))
                means = inner.fill(random, each, copies, largest)[:, j]
                chances = self._chances(inner, place, values)[each[0]]
                totals = chances[:, 0] * means + chances[:, 1:] @ values
                filled[gaps, j] = totals.reshape(len(atoms), -1).mean(0)
        return filled

    def given(self, inner: Any, column: int, rows: HostRows, largest: Largest) -> Given:
        found = super().given(inner, column, rows, largest)
        for place, (j, values) in enumerate(self.masses, rows.shape[1]):
            if j == column:
                chances = self._chances(inner, place, values)[:, None]
                share, rest = chances[..., :1], chances[..., 1:] @ np.c_[[*values]]
                return found._replace(mean=lambda shift: share * found.mean(shift) + rest)  # noqa: B023
        return found

    def quantities(self, inner: Any, pools: Pools, names: Sequence[str], largest: Largest) -> list:
        found = super().quantities(inner, pools, names, largest)
        return [own for own in found if own.parameter != f"probs[{OTHER}]"]


OTHER = "any other value"
