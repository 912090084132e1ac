"""Cholesky factors and triangular solves, for a matrix in each slot.

Small ones are loops, whose vector units run along the slots. Large ones go to a library, on a CPU
one matrix at a time: given a batch, it waits on a pool of threads that its callers may have filled.
An accelerator unrolls the loops, and works the smallest out entry by entry, which is one launch.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from pkjax._backend.platforms import by_platform
from pkjax._backend.unrolling import short_scan

Matrices = Float[Array, "slots d d"]

_LARGEST_BY_ENTRIES = 6
_LARGEST_LOOPED = 32
# In rounding errors of the diagonal: the least pivot, and how far below zero one may fall.
_NUDGES = (64, 8192)


@jax.jit
def cholesky(matrices: Matrices) -> Matrices:
    """Lower factors of scatter matrices; NaN for one that is far from positive definite.

    Rounding can leave the scatter of collinear columns, or of a cluster with a wild outlier, just
    short of definite. Only then is its diagonal raised, by about that rounding error.
    """
    d = matrices.shape[-1]
    if d <= _LARGEST_BY_ENTRIES:
        return by_platform(matrices, cpu=_factor_by_columns, default=_factor_by_entries)
    if d <= _LARGEST_LOOPED:
        return _factor_by_columns(matrices)
    nudges = jnp.array([0, *_NUDGES], matrices.dtype) * jnp.finfo(matrices.dtype).eps

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, factors = carry
        raised = matrices * (1 + nudges[tries] * jnp.eye(d, dtype=matrices.dtype))
        fresh = _by_library(partial(lax.linalg.cholesky, symmetrize_input=False), raised)
        failed = jnp.isnan(factors).any((-2, -1), keepdims=True)
        return tries + 1, jnp.where(failed, fresh, factors)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < len(nudges)) & jnp.isnan(carry[1]).any()

    return lax.while_loop(unfinished, attempt, (jnp.int32(0), jnp.full_like(matrices, jnp.nan)))[1]


def pivots(matrices: Float[Array, "d d slots"]) -> Float[Array, "d slots"]:
    """The squares of the diagonals of the Cholesky factors, with no library at any size."""
    return _eliminate(matrices)[1]


@partial(jax.jit, static_argnames="transposed")
def solve(
    lower: Matrices, right: Float[Array, "slots d m"], transposed: bool = False
) -> Float[Array, "slots d m"]:
    """X such that L X is `right`, or such that Lᵀ X is."""
    d = lower.shape[-1]
    if d > _LARGEST_LOOPED:
        return _by_library(
            partial(solve_triangular, trans=int(transposed), lower=True), lower, right
        )
    by_columns, by_entries = (
        partial(way, transposed) for way in (_solve_by_columns, _solve_by_entries)
    )
    if d <= _LARGEST_BY_ENTRIES:
        return by_platform(lower, right, cpu=by_columns, default=by_entries)
    return by_columns(lower, right)


def _solve_by_entries(transposed: bool, lower: Matrices, right: Array) -> Array:
    matrix, found = _entries(lower.mT if transposed else lower), _entries(right)
    order = range(len(matrix))[:: -1 if transposed else 1]
    for turn, i in enumerate(order):
        for j, rest in enumerate(found[i]):
            known = sum(matrix[i][k] * found[k][j] for k in order[:turn])
            found[i][j] = (rest - known) / matrix[i][i]
    return _assembled(found)


def _solve_by_columns(transposed: bool, lower: Matrices, right: Array) -> Array:
    d, columns = lower.shape[-1], jnp.moveaxis(lower, 0, -1) if transposed else lower.T

    def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
        column = _at(columns, j)
        found = _at(rest, j) / _at(column, j)
        return rest - column[:, None] * found, found

    rest, turns = jnp.moveaxis(right, 0, -1), np.arange(d, dtype=np.uint32)
    return jnp.moveaxis(short_scan(substitute, rest, turns, reverse=transposed)[1], -1, 0)


def inverse(lower: Matrices) -> Matrices:
    return solve(lower, jnp.broadcast_to(np.eye(lower.shape[-1], dtype=lower.dtype), lower.shape))


def _factor_by_columns(matrices: Matrices) -> Matrices:
    columns, found = _eliminate(matrices.T)
    below, roots = np.tri(len(columns), k=-1, dtype=bool), jnp.sqrt(found.T)[:, None]
    return jnp.where(below, columns.T / roots, jnp.where(below.T, 0, roots))


def _factor_by_entries(matrices: Matrices) -> Matrices:
    given, eps = _entries(matrices), jnp.finfo(matrices.dtype).eps
    lower = [[jnp.zeros_like(given[0][0]) for _ in given] for _ in given]
    for i, j in zip(*np.tril_indices(len(given)), strict=True):
        rest = given[i][j] - sum(lower[i][k] * lower[j][k] for k in range(j))
        lower[i][j] = rest / lower[j][j] if j < i else jnp.sqrt(_nudged(rest, eps * given[i][i]))
    return _assembled(lower)


def _entries(matrices: Float[Array, "slots d m"]) -> list[list[Array]]:
    flat, width = jnp.unstack(matrices.reshape(len(matrices), -1), axis=1), matrices.shape[-1]
    return [list(flat[at : at + width]) for at in range(0, len(flat), width)]


def _assembled(entries: list[list[Array]]) -> Float[Array, "slots d m"]:
    flat = jnp.stack([one for row in entries for one in row], 1)
    return flat.reshape(len(flat), len(entries), -1)


def _nudged(pivot: Array, error: Array) -> Array:
    least, most_negative = _NUDGES
    return jnp.where(pivot > -most_negative * error, jnp.maximum(pivot, least * error), jnp.nan)


def _by_library(function: Callable[..., Array], *matrices: Array) -> Array:
    in_turn = jax.vmap(sequential_vmap(lambda *own: function(*own)))
    return lax.platform_dependent(*matrices, cpu=in_turn, default=function)


@jax.jit
def _eliminate(
    matrices: Float[Array, "d d slots"],
) -> tuple[Float[Array, "d d slots"], Float[Array, "d slots"]]:
    """Each column as it stood at its turn, and its pivot."""
    d = len(matrices)
    errors = jnp.finfo(matrices.dtype).eps * matrices.reshape(d * d, -1)[:: d + 1]

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        column = _at(rest, j)
        pivot = _nudged(_at(column, j), _at(errors, j))
        return rest - column[:, None] * (column / pivot), (column, pivot)

    return short_scan(eliminate, matrices, np.arange(d, dtype=np.uint32))[1]


def _at(array: Array, index: Array) -> Array:
    if isinstance(index, np.integer):  # in a loop that is unrolled
        return array[int(index)]
    return lax.dynamic_index_in_dim(array, index, keepdims=False)
