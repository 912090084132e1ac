"""How low the density falls between two components, along their ridgeline (Ray and Lindsay 2005).

Normals that tile a flat or curved group leave ripples, which pass for valleys. The mean density of
many draws has shallower ones than any one draw.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from pkjax.components.approximation import Approximation, Gaussians, LevelShares, Pairs

_ALONG = np.linspace(0, 1, 11)
_NEIGHBOURS = 6
MOST_COLUMNS = 64  # beyond which only the distances between the centres are used


class Outline(NamedTuple):
    """Some components, on one axis of slots."""

    weights: Float[np.ndarray, " slots"]
    blocks: Approximation

    @property
    def log_heights(self) -> Float[np.ndarray, " slots"]:
        return np.log(self.weights) + sum(block.log_heights() for block in self.blocks)

    @property
    def squares(self) -> Float[np.ndarray, "slots slots"]:
        return np.sum([block.squares() for block in self.blocks], 0)

    @property
    def columns(self) -> int:
        """Those of numbers."""
        return sum(block.loc.shape[1] for block in self.blocks if isinstance(block, Gaussians))

    def joint(self) -> Gaussians:
        """The normal blocks as one."""
        normal = [block for block in self.blocks if isinstance(block, Gaussians)]
        loc = np.hstack([block.loc for block in normal]).astype(float)
        whitener, start = np.zeros((*loc.shape, loc.shape[1])), 0
        for own, matrix, _ in normal:
            at = slice(start, start := start + own.shape[1])
            whitener[:, at, at] = (
                matrix if matrix.ndim > 2 else matrix[:, None] * np.eye(len(own.T))
            )
        return Gaussians(loc, whitener, np.hstack([block.rows for block in normal]))

    def squares_of_levels(self, other: "Outline") -> Float[np.ndarray, "slots others"]:
        found = np.zeros((len(self.weights), len(other.weights)))
        for own, theirs in zip(self.blocks, other.blocks, strict=True):
            if isinstance(own, LevelShares) and isinstance(theirs, LevelShares):
                found += own.squares(theirs)
        return found


def peaks_and_valleys(
    own: Outline, mean: Outline
) -> tuple[Float[np.ndarray, " slots"], Float[np.ndarray, "slots slots"]]:
    """The log of the `mean` density at one draw's centres, and its least between each two."""
    squares, heights = own.squares, own.log_heights
    apart = (2 / (np.maximum(squares, 1e-30) ** -0.5 + np.maximum(squares.T, 1e-30) ** -0.5)) ** 2
    if not 0 < own.columns <= MOST_COLUMNS:
        return heights, np.logaddexp(heights[:, None], heights) - apart / 8
    near = apart <= np.sort(apart)[:, [min(_NEIGHBOURS, len(apart) - 1)]]
    first, second = np.nonzero(np.triu(near | near.T, 1))
    normal, levels = own.joint(), own.squares_of_levels(own)
    ends, a = mean.squares_of_levels(own)[..., None], _ALONG
    peaks, lows, everywhere = np.zeros(len(apart)), [], mean.joint()
    for i, j, points in zip(first, second, _ridgelines(normal, first, second), strict=True):
        of_levels = (1 - a) * ends[:, i] + a * ends[:, j] - a * (1 - a) * levels[i, j]
        terms = everywhere.squares_to(points) + np.maximum(of_levels, 0)
        along = special.logsumexp(mean.log_heights[:, None] - terms / 2, 0)
        peaks[[i, j]] = along[[0, -1]]
        lows.append(along.min())
    valleys = np.minimum(peaks[:, None], peaks) - np.maximum(apart / 8, 10)
    valleys[first, second] = valleys[second, first] = lows
    return peaks, valleys


def _ridgelines(normal: Gaussians, first: Pairs, second: Pairs) -> Float[np.ndarray, "pairs a d"]:
    precision = normal.whitener.mT @ normal.whitener
    pull, a = precision @ normal.loc[..., None], _ALONG[:, None, None]
    mixed = [(1 - a) * own[first, None] + a * own[second, None] for own in (precision, pull)]
    return np.linalg.solve(*mixed)[..., 0]
