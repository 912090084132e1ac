"""The step that takes a wide table's numbers to a few directions.

With the numbers standardised, x = Λz + ε. The mixture is of z = Λᵀx, and ε is normal in every
other direction, with one variance for all of them and for all clusters.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy import special

from pkjax.components.distributions.base import (
    Given,
    HostRows,
    Largest,
    Pools,
    Quantity,
    by_column,
    pooled,
)
from pkjax.components.distributions.blocks import Blocks
from pkjax.components.distributions.normal import AS_MEASURED, NormalDistributions
from pkjax.components.recoded.base import Recoding

_MOST_GIVEN = 65
_LEAST_SEEN = 0.5  # of a direction's squared loadings, or the row's place along it is missing


class Factors(Recoding):
    """The directions come first, and then the columns that are not among `places`.

    Attributes:
        noise: the variance of ε.
        covariance: that of z over all the rows, by which a row with gaps is placed.
    """

    places: tuple[int, ...] = eqx.field(static=True)
    centre: Float[np.ndarray, " d"]
    spread: Float[np.ndarray, " d"]
    loadings: Float[np.ndarray, "d k"]
    noise: float
    covariance: Float[np.ndarray, "k k"]

    def __repr__(self) -> str:
        return "Factors({1} directions of {0} columns)".format(*self.loadings.shape)

    def sources(self, width: int) -> list[int]:
        return [self.places[0]] * self.loadings.shape[1] + self._others(width)

    def _others(self, width: int) -> list[int]:
        return np.setdiff1d(np.arange(width), self.places).tolist()

    def _placed(self, x: HostRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's z, which entries of it are told, and its log density if z were normal.

        A gap takes its mean under that normal, so with gaps the row's density is an approximation.
        """
        y, loadings = (x[:, self.places] - self.centre) / self.spread, self.loadings
        seen, k = ~np.isnan(y), loadings.shape[1]
        y = np.where(seen, y, 0)
        z, is_told = y @ loadings, np.ones((len(y), k), bool)
        # The covariance of x is noise · I + Λ excess Λᵀ, which Woodbury's identity inverts.
        excess = self.covariance - self.noise * np.eye(k)
        grams = np.tile(np.eye(k), (len(y), 1, 1))
        for row in np.flatnonzero(~seen.all(1)):
            grams[row] -= loadings[~seen[row]].T @ loadings[~seen[row]]
            is_told[row] = grams[row].diagonal() >= _LEAST_SEEN
        inner = self.noise * np.eye(k) + excess @ grams
        pull = np.linalg.solve(inner, (z @ excess)[..., None])[..., 0]
        squares = ((y**2).sum(1) - (z * pull).sum(1)) / self.noise
        log_det = np.linalg.slogdet(inner)[1] + (seen.sum(1) - k) * np.log(self.noise)
        constants = seen @ (np.log(self.spread) + np.log(2 * np.pi) / 2)
        z += pull - np.einsum("rij,rj->ri", grams, pull)
        return z, is_told, -(squares + log_det) / 2 - constants

    def forward(self, x: HostRows) -> HostRows:
        z, is_told, _ = self._placed(x)
        return np.c_[np.where(is_told, z, np.nan), x[:, self._others(x.shape[1])]]

    def log_density(self, x: HostRows) -> Any:
        z, is_told, log_normal = self._placed(x)
        told = is_told[:, None] & is_told[:, :, None]
        covariance, z = np.where(told, self.covariance, np.eye(z.shape[1])), z * is_told
        squares = (z * np.linalg.solve(covariance, z[..., None])[..., 0]).sum(1)
        log_det = np.linalg.slogdet(covariance)[1] + is_told.sum(1) * np.log(2 * np.pi)
        return log_normal + (squares + log_det) / 2

    def _table(self, rows: HostRows, noise: Any = 0.0) -> HostRows:
        d, k = self.loadings.shape
        x = np.empty((len(rows), d + rows.shape[1] - k))
        x[:, self._others(x.shape[1])] = rows[:, k:]
        x[:, self.places] = self.centre + self.spread * (rows[:, :k] @ self.loadings.T + noise)
        return x

    def backward(self, random: np.random.Generator, rows: HostRows) -> HostRows:
        noise = np.sqrt(self.noise) * random.standard_normal((len(rows), len(self.places)))
        return self._table(rows, noise - noise @ self.loadings @ self.loadings.T)

    def fill(
        self, inner: Any, random: Any, atoms: Any, rows: HostRows, largest: Largest
    ) -> HostRows:
        own = self.forward(rows)
        filled = inner.fill(random, atoms, own, largest[self.sources(len(largest))])
        return self._table(np.where(np.isnan(own), filled, own))

    def _moments(self, loc: np.ndarray, covariance: np.ndarray, some: Any) -> tuple:
        """The mean and the variance of `some` of the columns, from those of z."""
        loadings = self.loadings[some]
        noise = self.noise * np.maximum(1 - (loadings**2).sum(1), 0)
        variance = ((loadings @ covariance) * loadings).sum(-1) + noise
        spread = self.spread[some]
        return self.centre[some] + spread * (loc @ loadings.T), spread**2 * variance

    def cdf(self, inner: Any, column: int, rows: HostRows) -> np.ndarray:
        if column not in self.places:
            return super().cdf(inner, column, rows)
        own = inner.block_of(0)[0]
        mean, variance = self._moments(own.loc, own.covariance, [self.places.index(column)])
        z = (rows[:, column] - mean) / np.sqrt(variance)
        return special.ndtr(z) if own.df is None else special.stdtr(own.df[:, :1], z)

    def given(self, inner: Any, column: int, rows: HostRows, largest: Largest) -> Given:
        """The columns in question are jointly normal in each cluster. The rest are categories."""
        own, k = inner.block_of(0)[0], self.loadings.shape[1]
        used = [j for j in self.places if j == column or not np.isnan(rows[:, j]).all()] or [
            self.places[0]
        ]
        if len(used) > _MOST_GIVEN:
            raise ValueError(f"Give at most {_MOST_GIVEN - 1} columns of numbers as covariates.")
        some, others = np.searchsorted(self.places, used), self._others(rows.shape[1])
        loadings, spread = self.loadings[some], self.spread[some]
        covariance = loadings @ (own.covariance - self.noise * np.eye(k)) @ loadings.T
        covariance = (covariance + self.noise * np.eye(len(used))) * np.outer(spread, spread)
        loc = self._moments(own.loc, own.covariance, some)[0]
        blocks = [
            (np.array(used), NormalDistributions.joint(loc, covariance, AS_MEASURED, df=own.df))
        ]
        blocks += [(np.array(others), inner.block_of(k)[0])] if others else []
        return Blocks(blocks).given(column, rows, largest)

    def quantities(self, inner: Any, pools: Pools, names: Sequence[str], largest: Largest) -> list:
        own, k = inner.block_of(0)[0], self.loadings.shape[1]
        loc = pooled(pools, own.loc)
        second = pooled(pools, own.covariance + own.loc[:, None] * own.loc[..., None])
        mean, variance = self._moments(loc, second - loc[:, None] * loc[..., None], np.s_[:])
        titles, others = [names[j] for j in self.places], self._others(len(names))
        pairs = zip(
            by_column("loc", titles, mean), by_column("scale", titles, variance**0.5), strict=True
        )
        rest: list[Quantity] = inner.quantities(
            pools, [""] * k + [names[j] for j in others], largest[self.sources(len(names))]
        )
        return [own for pair in pairs for own in pair] + [own for own in rest if own.column]
