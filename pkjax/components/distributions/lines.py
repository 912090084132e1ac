"""Rows with a response that is normal, or Student's, about a line through their covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from pkjax.components.distributions.base import (
    Distributions,
    HostRows,
    Largest,
    Pools,
    Quantity,
    by_column,
    pooled,
)
from pkjax.components.distributions.normal import student_stretch


class Doubt(NamedTuple):
    """What is unknown of a line fresh from the base. Variances are in units of the noise's."""

    df: Float[np.ndarray, " atoms"]
    of_height: Float[np.ndarray, " atoms"]  # at the centre
    of_slopes: Float[np.ndarray, "atoms covariates"]
    centre: Float[np.ndarray, " covariates"]


@dataclass(frozen=True)
class LineDistributions(Distributions):
    """The column `response`, given the others."""

    intercept: Float[np.ndarray, " atoms"]
    slopes: Float[np.ndarray, "atoms covariates"]
    scale: Float[np.ndarray, " atoms"]
    response: int
    doubt: Doubt | None = None

    def _at(self, atoms: np.ndarray, rows: HostRows) -> tuple[np.ndarray, np.ndarray]:
        """The response's centre and scale, for atoms that broadcast against the rows."""
        x, scale = np.delete(rows, self.response, 1), self.scale[atoms]
        if self.doubt:
            _, of_height, of_slopes, centre = self.doubt
            tilt = np.vecdot(of_slopes[atoms], (x - centre) ** 2)
            scale = scale * np.sqrt(1 + of_height[atoms] + tilt)
        return self.intercept[atoms] + np.vecdot(self.slopes[atoms], x), scale

    def draw(
        self, random: np.random.Generator, atoms: Int[np.ndarray, " rows"], like: HostRows
    ) -> HostRows:
        (mean, scale), noise = self._at(atoms, like), random.standard_normal(len(like))
        if self.doubt:
            noise *= student_stretch(random, self.doubt.df[atoms])
        rows = like.copy()
        rows[:, self.response] = mean + scale * noise
        return rows

    def cdf(self, column: int, rows: HostRows) -> Float[np.ndarray, "atoms rows"]:
        mean, scale = self._at(np.arange(len(self.scale))[:, None], rows)
        z = (rows[:, column] - mean) / scale
        return special.stdtr(self.doubt.df[:, None], z) if self.doubt else special.ndtr(z)

    def quantities(self, pools: Pools, names: Sequence[str], largest: Largest) -> list[Quantity]:
        covariates = list(names)
        response = covariates.pop(self.response)
        return [
            Quantity("intercept", response, pooled(pools, self.intercept)),
            *by_column("slopes", covariates, pooled(pools, self.slopes)),
            Quantity("scale", response, np.sqrt(pooled(pools, self.scale**2))),
        ]
