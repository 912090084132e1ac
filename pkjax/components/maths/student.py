"""A multivariate normal cluster with its parameters integrated out, kept up row by row.

The slots are on the last axis, so that a CPU's vector units run along them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from pkjax._backend.arrays import sum_in_line, unfused
from pkjax.random.numerics import log_rising

Slots = Float[Array, " slots"]

_UNROLLED_COLUMNS = 48


class Students(NamedTuple):
    """Each slot's Student law for one more row.

    Attributes:
        root: at [j, i], the entry (i, j) of a matrix whose square is the inverse of the posterior
            scale matrix. A root loses half as many digits as the inverse would.
        log_root: the log of its determinant.
        log_peaks: the rest of the density's log constant, for a row that is in the slot and for
            one that is not.
    """

    loc: Float[Array, "d slots"]
    root: Float[Array, "d d slots"]
    kappa: Slots
    df: Slots
    log_root: Slots
    log_peaks: Float[Array, "2 slots"]

    @classmethod
    def of(cls, loc: Array, root: Array, kappa: Slots, df: Slots, log_root: Slots) -> "Students":
        before = np.array([[1], [0]], df.dtype)
        log_peaks = _log_peak(len(loc), kappa - before, df - before)
        return cls(loc, root, kappa, df, log_root, log_peaks)

    def _whitened(self, row: Float[Array, " d"]) -> tuple[Array, Array, Slots]:
        gap = row[:, None] - self.loc
        z = _sum_of_products(self.root, gap[:, None])
        return gap, z, _sum_of_products(z, z)

    def _log_growth(self, squares: Slots, change: Slots) -> Slots:
        """Of the scale matrix's determinant, when a row is added or taken away."""
        growth = change * self.kappa / (self.kappa + change) * squares
        return jnp.log1p(jnp.maximum(growth, jnp.finfo(growth.dtype).eps - 1))

    def log_density(self, row: Float[Array, " d"], own: Bool[Array, " slots"]) -> Slots:
        """Given each slot's other rows. Where `own`, the slot holds this row too."""
        change = jnp.where(own, -1, 1).astype(row.dtype)
        log_growth = self._log_growth(self._whitened(row)[2], change)
        log_peak = self.log_root + jnp.where(own, self.log_peaks[0], self.log_peaks[1])
        return log_peak - change * (self.df + change) / 2 * log_growth

    def shifted(self, row: Float[Array, " d"], change: Slots) -> "Students":
        """With the row added where `change` is 1, and taken away where it is -1 (Potter 1963)."""
        gap, z, squares = self._whitened(row)
        log_growth, kappa = self._log_growth(squares, change), self.kappa + change
        shrinkage = jnp.expm1(-log_growth / 2) / jnp.where(squares > 0, squares, 1)
        # Or the compiler would work these out again for each entry of the root.
        z, back = unfused(lambda: (z, shrinkage * _sum_of_products(self.root, z[None], axis=1)))
        loc, root = self.loc + change / kappa * gap, self.root + back[:, None] * z
        # With a row more or less, one of the two constants becomes the other.
        (inside, outside), step = self.log_peaks, jnp.where(change < 0, change - 1, change)
        fresh = unfused(lambda: _log_peak(len(loc), self.kappa + step, self.df + step))
        moved = jnp.where(change < 0, jnp.stack([fresh, inside]), jnp.stack([outside, fresh]))
        log_peaks = jnp.where(change == 0, self.log_peaks, moved)
        df, log_root = self.df + change, self.log_root - log_growth / 2
        return Students(loc, root, kappa, df, log_root, log_peaks)


def _log_peak(d: int, kappa: Array, df: Array) -> Array:
    half = jnp.maximum(df + 1 - d, jnp.finfo(df.dtype).eps) / 2
    sharpness = jnp.abs(kappa) / (kappa + 1) / np.pi
    return log_rising(half, jnp.asarray(d / 2, df.dtype)) + d / 2 * jnp.log(sharpness)


def _sum_of_products(a: Array, b: Array, axis: int = 0) -> Array:
    """Written out where it is short, since a CPU then keeps the sum in its vector registers."""
    if a.shape[axis] > _UNROLLED_COLUMNS:
        return sum_in_line(jnp.moveaxis(a * b, axis, 0))
    terms = [
        lax.index_in_dim(a, i, axis, False) * lax.index_in_dim(b, i, axis, False)
        for i in range(a.shape[axis])
    ]
    return sum(terms[1:], terms[0])
