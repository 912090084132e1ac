"""Normal clusters with unknown mean and full covariance."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._arrays import EXACT
from pkjax._checks import POSITIVE, REAL, Range, as_real
from pkjax.components.base import Conjugate, HostParams, Params, Rows
from pkjax.components.densities import (
    LOG_ROOT_TWO_PI,
    cholesky,
    draw_root_gamma,
    log_gamma_density,
    log_normal_density,
)
from pkjax.components.groups import Groups
from pkjax.components.moments import Moments, joint_moments, outer
from pkjax.components.table import read_for_defaults
from pkjax.components.units import Units, centred_units, location_and_spread
from pkjax.random.basic import normal, split

# Up to here a CPU is faster with sums over columns written out than with library calls.
_UNROLLED_COLUMNS = 16


class MultivariateNormal(Conjugate):
    """Σ ~ InverseWishart(df, scale_matrix), μ ~ N(loc, Σ/kappa), x ~ N(μ, Σ).

    A cluster's parameters are `loc` (μ) and `covariance` (Σ). The sampler keeps the second as
    `whitener`, the lower triangular W with WᵀW = Σ⁻¹.

    >>> import pkjax as pk
    >>> pk.MultivariateNormal(loc=[0, 0], kappa=0.1, df=4, scale_matrix=[[1, 0], [0, 1]])
    MultivariateNormal(loc=[0, 0], kappa=0.1, df=4, scale_matrix=[[1, 0], [0, 1]])
    """

    loc: Array = eqx.field(converter=as_real)
    kappa: Array = eqx.field(converter=as_real)
    df: Array = eqx.field(converter=as_real)
    scale_matrix: Array = eqx.field(converter=as_real)

    ranges: ClassVar = {"loc": REAL, "kappa": POSITIVE, "scale_matrix": REAL}

    def __check_init__(self) -> None:
        shape = np.shape(self.scale_matrix)
        if len(shape) != 2 or not 0 < shape[0] == shape[1]:
            raise ValueError(
                f"MultivariateNormal: scale_matrix must be square, but has shape {shape}."
            )
        if np.shape(self.loc) not in ((), self.row_shape):
            raise ValueError(
                f"MultivariateNormal: loc must have shape {self.row_shape} to suit scale_matrix, "
                f"but has shape {np.shape(self.loc)}."
            )
        if np.ndim(self.kappa) or np.ndim(self.df):
            raise ValueError("MultivariateNormal: kappa and df must each be one number.")
        Range(shape[0] - 1).check("MultivariateNormal", "df", self.df)
        if not isinstance(self.scale_matrix, jax.core.Tracer) and not _definite(self.scale_matrix):
            raise ValueError(
                "MultivariateNormal: scale_matrix must be symmetric and positive definite. "
                "A diagonal matrix of variances is, and from_data makes one."
            )

    @classmethod
    def from_data(cls, data: Any, **options: Any) -> Self:
        """A weak base: clusters lie anywhere among the data, and are about half as wide.

        Any argument of the class may be given, in place of its default.
        """
        table = read_for_defaults(data, options)
        loc, spread = location_and_spread(table.numbers().reshape(-1, table.width))
        df = table.width + 3.0
        defaults = {
            "loc": loc,
            "kappa": 0.05,
            "df": df,
            "scale_matrix": np.diag(spread**2) * 0.3 * df,
        }
        return cls(**{"columns": table.names, **defaults, **options})

    @property
    def row_shape(self) -> tuple[int, ...]:
        return np.shape(self.scale_matrix)[:1]

    def units(self, x: np.ndarray) -> Units:
        return centred_units(x, self.loc, np.sqrt(np.diag(self.scale_matrix) / self.df))

    def in_units(self, units: Units) -> Self:
        scale_matrix = self.scale_matrix / np.outer(units.scale, units.scale)
        return replace(self, loc=units.apply(self.loc), scale_matrix=scale_matrix, columns=None)

    def convert(self, params: HostParams, units: Units) -> HostParams:
        return {"loc": units.apply(params["loc"]), "whitener": params["whitener"] * units.scale}

    def present(self, params: HostParams) -> HostParams:
        xp = params["whitener"].__array_namespace__()
        whitener = params["whitener"].astype(float)
        # Padding may be singular, and rows of unit diagonal invert well in any units.
        diagonal = xp.diagonal(whitener, axis1=-2, axis2=-1)
        diagonal = xp.where(diagonal > 0, diagonal, 1)[..., None]
        unit = xp.triu(whitener.mT / diagonal, 1) + xp.eye(whitener.shape[-1])
        root = xp.linalg.inv(unit) / diagonal.mT
        return {"loc": params["loc"], "covariance": root.mT @ root, **params}

    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        whitener = params["whitener"]
        x = x.reshape(len(x), -1)
        # The rows go last, so that the vector units run along them.
        z = jnp.einsum("kij,rj->kir", whitener, x, precision=EXACT)
        z -= _times(whitener, params["loc"])[..., None]
        # Summed first, the logs would round alike in every row, and a million errors would add up.
        cells = jnp.log(_diagonal(whitener))[..., None] - z * z / 2
        d = x.shape[1]
        total = sum(cells[:, i] for i in range(d)) if d <= _UNROLLED_COLUMNS else cells.sum(1)
        return jnp.transpose(total - d * LOG_ROOT_TWO_PI)

    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        roots = _inverse(params["whitener"])
        return params["loc"][labels] + _times(roots[labels], normal(key, x.shape, x.dtype))

    def statistics(self, groups: Groups) -> Moments:
        return joint_moments(groups._replace(x=groups.x.reshape(len(groups.x), -1)))

    def _posterior(self, statistics: Moments) -> tuple[Array, Array, Array, Array]:
        """The mean, kappa, each pivot's gamma shape (Bartlett 1933), and the scale's factor."""
        count, mean, scatter = statistics
        kappa, gap = self.kappa + count, mean - self.loc
        pull = self.kappa / kappa
        factor = cholesky(self.scale_matrix + scatter + (pull * count)[..., None] * outer(gap))
        return mean - pull * gap, kappa, (self.df + count - _columns_after(mean)) / 2, factor

    def draw_posterior(self, key: PRNGKeyArray, statistics: Moments) -> Params:
        loc, kappa, shapes, factor = self._posterior(statistics)
        pivot_key, noise_key = split(key)
        noise = normal(noise_key, factor.shape, factor.dtype)
        pivots = 2**0.5 * draw_root_gamma(pivot_key, shapes)
        identity = jnp.eye(loc.shape[-1], dtype=loc.dtype)
        bartlett = jnp.tril(noise, -1) + pivots[..., None] * identity
        whitener = _product(bartlett, _inverse(factor))
        # The noise's diagonal is still unused.
        offset = solve_triangular(whitener, _diagonal(noise)[..., None], lower=True)[..., 0]
        return {"loc": loc + offset / jnp.sqrt(kappa), "whitener": whitener}

    def log_posterior(self, params: Params, statistics: Moments) -> Float[Array, " slots"]:
        loc, kappa, shapes, factor = self._posterior(statistics)
        whitener = params["whitener"]
        bartlett = _product(whitener, factor)
        of_pivots = log_gamma_density(
            2 * jnp.log(_diagonal(bartlett) / jnp.sqrt(2 * shapes)), shapes
        )
        of_rest = jnp.tril(log_normal_density(bartlett), -1).sum(-1)
        log_jacobian = _columns_after(loc) * jnp.log(_diagonal(factor))
        z = jnp.sqrt(kappa) * _times(whitener, params["loc"] - loc)
        of_loc = log_normal_density(z) + jnp.log(jnp.sqrt(kappa) * _diagonal(whitener))
        return (of_pivots + of_rest + log_jacobian + of_loc).sum(-1)

    def typical_params(self, statistics: Moments) -> Params:
        loc, _, shapes, factor = self._posterior(statistics)
        return {"loc": loc, "whitener": jnp.sqrt(2 * shapes[:, -1:, None]) * _inverse(factor)}

    def expected_statistics(self, params: Params, like: Moments) -> Moments:
        root = _inverse(params["whitener"])
        covariance = _product(root, root.mT)
        return Moments(like.count, params["loc"], like.count[..., None] * covariance)


def _definite(matrix: Any) -> bool:
    if not (np.diag(matrix) > 0).all():
        return False
    spread = np.sqrt(np.diag(matrix))
    unit = matrix / spread / spread[:, None]
    return np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 1e-14


def _columns_after(rows: Float[Array, "slots d"]) -> np.ndarray:
    return np.arange(rows.shape[-1] - 1, -1, -1, dtype=rows.dtype)


def _diagonal(matrices: Float[Array, "slots d d"]) -> Float[Array, "slots d"]:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def _times(matrices: Float[Array, "k d d"], vectors: Float[Array, "k d"]) -> Float[Array, "k d"]:
    return (matrices * vectors[..., None, :]).sum(-1)


def _product(a: Float[Array, "k d d"], b: Float[Array, "k d d"]) -> Float[Array, "k d d"]:
    if a.shape[-1] > _UNROLLED_COLUMNS:
        return jnp.matmul(a, b, precision=EXACT)
    return (a[..., None] * b[:, None]).sum(2)


def _inverse(lower: Float[Array, "slots d d"]) -> Float[Array, "slots d d"]:
    identity = jnp.eye(lower.shape[-1], dtype=lower.dtype)
    return solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)
