"""Rows of Poisson counts, and of categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from pkjax.components.distributions.base import (
    Distributions,
    Given,
    HostRows,
    Largest,
    Pools,
    Quantity,
    by_column,
    pooled,
)

_LARGEST_RATE = 1e18  # that NumPy draws from. Beyond it a count is its rate, to nine digits.


@dataclass(frozen=True)
class CountDistributions(Distributions):
    """Poisson counts, or with a `shape` negative binomial ones."""

    mean: Float[np.ndarray, "atoms d"]
    shape: Float[np.ndarray, "atoms d"] | None = None

    def draw(
        self, random: np.random.Generator, atoms: Int[np.ndarray, " rows"], like: HostRows
    ) -> HostRows:
        rate = self.mean[atoms]
        if self.shape is not None:
            rate = random.gamma(self.shape[atoms], rate / self.shape[atoms])
        return np.where(rate < _LARGEST_RATE, random.poisson(rate.clip(0, _LARGEST_RATE)), rate)

    def cdf(self, column: int, rows: HostRows) -> Float[np.ndarray, "atoms rows"]:
        x, mean = rows[:, column], self.mean[:, column, None]
        above = np.floor(x.clip(0, 1e100)) + 1
        if self.shape is None:
            return (x >= 0) * special.gammaincc(above, mean)
        shape = self.shape[:, column, None]
        return (x >= 0) * special.betainc(shape, above, shape / (shape + mean))

    def given(self, column: int, rows: HostRows, largest: Largest, sides: Any = 0) -> Given:
        from scipy import stats

        x, mean = np.nan_to_num(rows), self.mean[:, None]
        if self.shape is None:
            terms = stats.poisson.logpmf(x, mean)
        else:
            terms = stats.nbinom.logpmf(x, shape := self.shape[:, None], shape / (shape + mean))
        log_density = np.where(np.isnan(rows), 0, terms).sum(-1)
        return self._given_apart(column, rows, log_density, mean[..., column, None])

    def fill(
        self,
        random: np.random.Generator,
        atoms: Int[np.ndarray, "draws rows"],
        rows: HostRows,
        largest: Largest,
    ) -> HostRows:
        return self.mean[atoms].mean(0)

    def quantities(self, pools: Pools, names: Sequence[str], largest: Largest) -> list[Quantity]:
        return by_column("rate", names, pooled(pools, self.mean))


@dataclass(frozen=True)
class CategoryDistributions(Distributions):
    """Each column's `levels`, with `probs` that are padded with zeros to the longest's."""

    probs: Float[np.ndarray, "atoms d levels"]
    levels: Sequence[tuple]

    def draw(
        self, random: np.random.Generator, atoms: Int[np.ndarray, " rows"], like: HostRows
    ) -> HostRows:
        codes = [pick(random, self.probs[:, j], atoms) for j in range(len(self.levels))]
        return np.stack(codes, 1).astype(float)

    def cdf(self, column: int, rows: HostRows) -> Float[np.ndarray, "atoms rows"]:
        raise ValueError(
            "Categories have no order, so that column has no cdf and no quantiles. density() "
            "gives their probabilities, and partition().parameters() those in each cluster."
        )

    def given(self, column: int, rows: HostRows, largest: Largest, sides: Any = 0) -> Given:
        probs = self.probs[:, np.arange(rows.shape[1]), np.nan_to_num(rows).astype(int)]
        log_density = np.log(np.where(np.isnan(rows), 1, probs + 1e-300)).sum(-1)
        return self._given_apart(column, rows, log_density, self.probs[:, None, column])

    def fill(
        self,
        random: np.random.Generator,
        atoms: Int[np.ndarray, "draws rows"],
        rows: HostRows,
        largest: Largest,
    ) -> HostRows:
        filled = rows.copy()
        for j, gaps in enumerate(np.isnan(rows).T):
            filled[gaps, j] = self.probs[atoms[:, gaps], j].sum(0).argmax(1)
        return filled

    def quantities(self, pools: Pools, names: Sequence[str], largest: Largest) -> list[Quantity]:
        probs = pooled(pools, self.probs).round(6)  # one 1e-30 would print all in exponents
        return [
            Quantity(f"probs[{level}]", name, probs[:, j, code])
            for j, name in enumerate(names)
            for code, level in enumerate(self.levels[j])
        ]


def pick(
    random: np.random.Generator,
    weights: Float[np.ndarray, "laws options"],
    laws: Int[np.ndarray, " n"],
) -> Int[np.ndarray, " n"]:
    """An option from each of `laws`, with chances in proportion to its weights."""
    below = np.cumsum(weights[laws], 1)
    return (below <= random.random((len(laws), 1)) * below[:, -1:]).sum(1)
