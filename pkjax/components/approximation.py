"""The shapes of drawn clusters, in NumPy, for summaries that must compile nothing.

A family gives one block for each set of columns that is independent of the rest. A block may hold
many draws of as many clusters, on axes before the slots'.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Squares = Float[np.ndarray, "*draws slots slots"]
Pairs = Int[np.ndarray, " pairs"]


class Gaussians(NamedTuple):
    """Normal clusters. A whitener is a triangular matrix, or for independent columns a vector."""

    loc: Float[np.ndarray, "*draws slots d"]
    whitener: Float[np.ndarray, "..."]
    rows: Float[np.ndarray, "rows d"]

    @classmethod
    def independent(cls, loc: np.ndarray, scale: np.ndarray, rows: np.ndarray) -> "Gaussians":
        whitener = np.broadcast_to(1 / np.asarray(scale), loc.shape).reshape(len(loc), -1)
        return cls(loc.reshape(len(loc), -1), whitener, rows.reshape(len(rows), -1))

    def take(self, slots: Int[np.ndarray, "*draws slots"] | tuple) -> "Gaussians":
        return Gaussians(self.loc[slots], self.whitener[slots], self.rows)

    @property
    def _is_joint(self) -> bool:
        return self.whitener.ndim > self.loc.ndim

    def _whitened(self, points: np.ndarray) -> Float[np.ndarray, "*draws slots points d"]:
        gaps = points[..., None, :, :] - self.loc[..., None, :].astype(float)
        gaps[np.isnan(gaps)] = 0
        return gaps @ self.whitener.mT if self._is_joint else gaps * self.whitener[..., None, :]

    def log_heights(self) -> Float[np.ndarray, "*draws slots"]:
        """Each cluster's log density at its centre, up to a constant."""
        roots = self.whitener.diagonal(0, -2, -1) if self._is_joint else self.whitener
        return np.log(roots).sum(-1)

    def squares(self) -> Squares:
        """At [m, k], the squared distance of centre k from m, in m's own widths."""
        return self.squares_to(self.loc)

    def squares_to(self, points: np.ndarray) -> Float[np.ndarray, "*draws slots points"]:
        return _squared(self._whitened(points))

    def squares_between(self, first: Pairs, second: Pairs) -> Float[np.ndarray, "slots pairs"]:
        """For one draw, the squared distance between two centres, in each cluster's widths."""
        gaps = self.loc[first].astype(float) - self.loc[second]
        return _squared(self._replace(loc=0 * self.loc)._whitened(gaps))

    def log_densities(self) -> Float[np.ndarray, "*draws slots rows"]:
        """Up to a constant. A missing cell is put at the cluster's centre."""
        return self.log_heights()[..., None] - self.squares_to(self.rows) / 2


class LevelShares(NamedTuple):
    """Clusters of categories.

    They stand as far apart as round normals that overlap as much, by Bhattacharyya's measure.
    """

    log_probs: Float[np.ndarray, "*draws slots columns levels"]
    rows: Float[np.ndarray, "rows columns"]

    def take(self, slots: Int[np.ndarray, "*draws slots"] | tuple) -> "LevelShares":
        return LevelShares(self.log_probs[slots], self.rows)

    def log_heights(self) -> Float[np.ndarray, "*draws slots"]:
        return np.zeros(self.log_probs.shape[:-2])

    def squares(self, others: "LevelShares | None" = None) -> Squares:
        own, theirs = (
            np.exp(block.log_probs.astype(float) / 2).swapaxes(-3, -2)
            for block in (self, others or self)
        )
        return -8 * np.log(np.clip(own @ theirs.mT, 1e-300, 1)).sum(-3)

    def squares_between(self, first: Pairs, second: Pairs) -> Float[np.ndarray, "1 pairs"]:
        return self.squares()[None, first, second]

    def log_densities(self) -> Float[np.ndarray, "*draws slots rows"]:
        columns, codes = np.arange(self.rows.shape[1]), np.nan_to_num(self.rows).astype(int)
        return np.where(np.isnan(self.rows), 0, self.log_probs[..., columns, codes]).sum(-1)


Approximation = list[Gaussians | LevelShares]


def _squared(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...d,...d", vectors, vectors)
