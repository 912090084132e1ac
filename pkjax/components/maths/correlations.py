"""A correlation matrix from one free number for each pair of columns.

With A the symmetric matrix that has them off its diagonal, it is (I + A/4)⁴ scaled to a unit
diagonal. That is near the matrix exponential, so a small slant is about its pair's correlation.
Unlike a Cholesky factor, it favours no order of the columns.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from pkjax.components.moments import outer

# Columns that fix one another would otherwise lead it to a singular matrix.
_SHRINKAGE = 0.999


def num_pairs(columns: int) -> int:
    return columns * (columns - 1) // 2


def correlations(slants: Any, columns: int) -> Float[Array | np.ndarray, "*draws d d"]:
    """The slants' last axis has the pairs (0, 1), (0, 2), (1, 2), (0, 3) and so on."""
    xp, identity = slants.__array_namespace__(), np.eye(columns, dtype=bool)
    places = np.zeros((columns, columns), np.int32)
    places[np.tril_indices(columns, -1)] = np.arange(num_pairs(columns))
    matrix = xp.where(identity, 1, slants[..., places + places.T] / 4)
    for _ in range(2):
        matrix = (matrix[..., None, :] * matrix[..., None, :, :]).sum(-1)
    variances = xp.where(identity, matrix, 0).sum(-1)
    return xp.where(identity, 1, _SHRINKAGE * matrix / outer(xp.sqrt(variances)))
