"""Normal clusters with unknown mean and full covariance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import EXACT, join
from pkjax._backend.platforms import by_platform
from pkjax._backend.unrolling import short_sum
from pkjax._checks import POSITIVE, REAL, Range
from pkjax._hyperpriors import (
    as_hyperparameter,
    check_hyperparameter,
    is_entrywise,
    is_unknown,
    law_of,
    rescaled,
    shape_of,
    typical,
)
from pkjax.components import hyperpriors as learning
from pkjax.components.approximation import Approximation, Gaussians
from pkjax.components.base import HostParams, Params, Rows
from pkjax.components.columnwise import by_slot, check_missing
from pkjax.components.distributions.base import Distributions, base_number
from pkjax.components.distributions.normal import NormalDistributions
from pkjax.components.groups import Groups
from pkjax.components.latent import joint as joint_cells
from pkjax.components.latent.cells import LatentCells, latent_columns, rounding_variance
from pkjax.components.latent.intervals import precision_rule, rough_log_probability
from pkjax.components.maths.cholesky import cholesky, inverse, pivots, solve
from pkjax.components.maths.correlations import correlations, num_pairs
from pkjax.components.maths.densities import (
    LOG_ROOT_TWO_PI,
    draw_root_gamma,
    log_gamma_density,
    log_gamma_peak,
    log_normal_density,
)
from pkjax.components.maths.student import Students
from pkjax.components.moments import Moments, joint_moments, outer
from pkjax.components.rows import Data
from pkjax.components.units import Units, centred_units, location_and_spread
from pkjax.data.table import Table, read_for_defaults
from pkjax.random.basic import normal, split, uniform
from pkjax.random.numerics import compact_log

# Up to here a CPU is faster with sums over columns written out than with library calls.
UNROLLED_COLUMNS = 16


def _if_given(value: Any) -> Any:
    return None if value is None else as_hyperparameter(value)


class MultivariateNormal(LatentCells):
    """Σ ~ InverseWishart(df, scale_matrix), μ ~ N(loc, Σ/kappa), x ~ N(μ, Σ).

    A cluster's parameters are `loc` (μ) and `covariance` (Σ). The sampler keeps the second as
    `whitener`, the lower triangular W with WᵀW = Σ⁻¹.

    Args:
        loc: the centre of the clusters' means, with an entry for each column.
        kappa: a cluster's variance over the variance of the clusters' means. The smaller it is, the
            further apart they lie.
        df: the degrees of freedom. The larger they are, the more alike the clusters' covariances.
        scale_matrix: a positive definite matrix. A cluster's covariance is near scale_matrix / df.
        columns: the names of the data's columns, by which they are then picked from any table.
        resolution: the step to which cells were rounded, for all columns or for each. Zero is none.
        kinds: what all columns hold, or each: "measurement", "amount", "count", or a rating's scale
            such as `range(1, 6)`. An amount's parameters are those of log x, and a count's those of
            log(1 + x).
        widths: if given, Σ is near `scale_matrix` with each column's variance times its width,
            whatever `df` is. The law's scale matrix is then `df` times that.
        slants: if given, one number for each pair of columns, in the order (0, 1), (0, 2), (1, 2),
            (0, 3) and so on. They set the correlations of `scale_matrix`, in place of its own. A
            small slant is about its pair's correlation, and any values give a valid matrix.
        missing: "refuse" makes a missing cell an error; "integrate" makes it a latent value, which
            is right if it is missing at random.

    Raises:
        ValueError: if a number is out of range, or the shapes do not agree.

    Examples:
        >>> import pkjax as pk
        >>> pk.MultivariateNormal(loc=[0, 0], kappa=0.1, df=4, scale_matrix=[[1, 0], [0, 1]])
        MultivariateNormal(loc=[0, 0], kappa=0.1, df=4, scale_matrix=[[1, 0], [0, 1]])
    """

    loc: Array = eqx.field(converter=as_hyperparameter)
    kappa: Array = eqx.field(converter=as_hyperparameter)
    df: Array = eqx.field(converter=as_hyperparameter)
    scale_matrix: Array = eqx.field(converter=as_hyperparameter)
    widths: Any = eqx.field(default=None, kw_only=True, converter=_if_given)
    slants: Any = eqx.field(default=None, kw_only=True, converter=_if_given)
    missing: str = eqx.field(static=True, default="refuse", kw_only=True)

    ranges: ClassVar = {
        **dict.fromkeys(["loc", "scale_matrix", "slants"], REAL),
        **dict.fromkeys(["kappa", "df", "widths"], POSITIVE),
    }

    def __check_init__(self) -> None:
        check_missing("MultivariateNormal", self.missing)
        shape = shape_of(self.scale_matrix)
        if len(shape) != 2 or not 0 < shape[0] == shape[1]:
            raise ValueError(
                f"MultivariateNormal: scale_matrix must be square, but has shape {shape}."
            )
        for name in ("loc", "widths"):
            if (found := shape_of(getattr(self, name))) not in ((), self.row_shape):
                raise ValueError(
                    f"MultivariateNormal: {name} must have shape {self.row_shape} to suit "
                    f"scale_matrix, but has shape {found}."
                )
        if self.slants is not None and (
            shape[0] == 1 or shape_of(self.slants) != (num_pairs(shape[0]),)
        ):
            raise ValueError(
                "MultivariateNormal: slants needs two or more columns, and one entry for each of "
                f"their {num_pairs(shape[0])} pairs, but has shape {shape_of(self.slants)}."
            )
        if shape_of(self.kappa) or shape_of(self.df):
            raise ValueError("MultivariateNormal: kappa and df must each be one number.")
        check_hyperparameter("MultivariateNormal", "df", self.df, Range(shape[0] - 1))
        matrix = typical(self.scale_matrix)
        entrywise = is_unknown(self.scale_matrix) and is_entrywise(law_of(self.scale_matrix))
        if entrywise or (not isinstance(matrix, jax.core.Tracer) and not _definite(matrix)):
            raise ValueError(
                "MultivariateNormal: scale_matrix must be symmetric and positive definite. "
                "A diagonal matrix of variances is, and from_data makes one."
            )

    @classmethod
    def from_data(cls, data: Any, *, learn: bool = False, **options: Any) -> Self:
        """A weak base: clusters lie anywhere among the data, and are about half as wide.

        Args:
            data: an array, a list or a table, with one row for each observation.
            learn: whether to leave kappa, df and the widths unknown, for the clusters to set, and
                with two to eight columns the slants too.
            **options: any argument of the class, in place of its default.

        Returns:
            The family, which remembers the names of the data's columns.

        Raises:
            ValueError: for a cell that the family cannot hold, which the message names, or a bad
                option.
        """
        table = read_for_defaults(data, options)
        z, scales = latent_columns(table, options)
        z = z.reshape(-1, table.width)
        loc, spread = location_and_spread(z)
        df = table.width + 3.0
        defaults = {
            "loc": loc,
            "kappa": 0.05,
            "df": df,
            "scale_matrix": np.diag(spread**2) * 0.3 * df,
        }
        if learn:
            defaults |= {
                "kappa": learning.joint_kappa(),
                "df": learning.df(table.width),
                "scale_matrix": np.diag(spread**2),
                "widths": learning.widths(rounding_variance(z, scales) / spread**2),
                "slants": learning.slants(table.width),
            }
        return cls(**{"columns": table.names, **defaults, **options})

    @property
    def row_shape(self) -> tuple[int, ...]:
        return shape_of(self.scale_matrix)[:1]

    @property
    def allows_missing(self) -> bool:
        return self.missing == "integrate"

    imputes = allows_missing

    def encode_table(self, table: Table) -> np.ndarray:
        return table.numbers(self.allows_missing)

    def _scale(self) -> Float[Array, "d d"]:
        return self._scale_from(lambda name, _: jnp.asarray(getattr(self, name)))

    def _scale_from(self, number: Callable[[str, tuple[int, ...]], Any]) -> Any:
        """The inverse Wishart's scale. `number` gives a field by its name and shape."""
        (d,) = self.row_shape
        scale = number("scale_matrix", (d, d))
        xp = scale.__array_namespace__()
        if self.slants is not None:
            spreads = xp.sqrt(xp.where(np.eye(d, dtype=bool), scale, 0).sum(-1))
            scale = outer(spreads) * correlations(number("slants", (num_pairs(d),)), d)
        if self.widths is None:
            return scale
        return number("df", (1, 1)) * scale * outer(xp.sqrt(xp.atleast_1d(number("widths", (d,)))))

    def latent_units(self, z: np.ndarray) -> Units:
        share = 1 / typical(self.df) if self.widths is None else typical(self.widths)
        variances = np.diag(typical(self.scale_matrix)) * share
        return centred_units(z, typical(self.loc), np.sqrt(variances))

    def in_units(self, units: Units) -> Self:
        return replace(
            self,
            loc=rescaled(self.loc, units.scale, units.shift),
            scale_matrix=rescaled(self.scale_matrix, np.outer(units.scale, units.scale)),
            columns=None,
            **self._cells_in(units),
        )

    def approximation(self, params: HostParams, x: np.ndarray) -> Approximation:
        return [Gaussians(params["loc"], params["whitener"], x.reshape(len(x), -1))]

    def cluster_laws(self, params: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        return NormalDistributions.joint(
            params["loc"], self.present(params)["covariance"], self._scales
        )

    def fresh_laws(self, unknowns: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        (d,) = self.row_shape
        number = partial(base_number, self, unknowns)
        freedom = number("df", (1, 1)) + 1 - d
        covariance = self._scale_from(number) * (1 + 1 / number("kappa", (1, 1))) / freedom
        return NormalDistributions.joint(
            number("loc", (d,)), covariance, self._scales, df=freedom[:, 0]
        )

    def variance_ratios(self, rows: np.ndarray) -> tuple[np.ndarray, Any] | None:
        d = self.row_shape[0]
        if self.hyperpriors.keys() - {"loc", "kappa"} or len(rows) < max(10, 5 * d):
            return None
        root = np.linalg.cholesky(self._scale_from(partial(base_number, self, {}))[0] / self.df)
        whitened = np.linalg.solve(root, (rows - rows.mean(0)).T)
        return np.linalg.eigvalsh(whitened @ whitened.T / (len(rows) - 1)), self.df / 2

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
        loc, whitener, x = params["loc"], params["whitener"], x.reshape(len(x), -1)
        d = x.shape[1]

        # The rows go last, so that the vector units run along them.
        def by_product(apart: Callable[[Array], Array] = lambda z: z) -> Array:
            z = apart(jnp.einsum("kij,rj->kir", whitener, x, precision=EXACT))
            return summed(z - _times(whitener, loc)[..., None])

        def summed(z: Float[Array, "slots d rows"]) -> Array:
            # Summed first, the logs would round alike in every row, and the errors would add up.
            cells = jnp.log(_diagonal(whitener))[..., None] - z * z / 2
            if d > UNROLLED_COLUMNS:
                return cells.sum(1)
            return reduce(jnp.add, (cells[:, i] for i in range(d)))

        def on_an_accelerator() -> Array:
            if d > UNROLLED_COLUMNS:  # XLA can find no tile for a product fused with the rest
                return by_product(jax.lax.optimization_barrier)
            # Written out, it is one launch, and no array holds the whitened rows.
            gaps, total = [x[:, j] - loc[:, j, None] for j in range(d)], jnp.zeros((), x.dtype)
            for i in range(d):
                z = sum(whitener[:, i, j, None] * gaps[j] for j in range(i + 1))
                total += jnp.log(whitener[:, i, i, None]) - z * z / 2
            return total

        total = by_platform(cpu=by_product, default=on_an_accelerator)
        return jnp.transpose(total - d * LOG_ROOT_TWO_PI)

    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        roots = inverse(params["whitener"])
        noise = _times(roots[labels], normal(key, x.shape, x.dtype))
        return self._written(params["loc"][labels] + noise)

    def move_cells(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], data: Data
    ) -> Rows:
        whitener, x = params["whitener"], data.values
        uniforms = uniform(key, (whitener.shape[-1], 2, len(x)), x.dtype)
        precision = _product(whitener.mT, whitener)
        moved = joint_cells.move_cells(
            uniforms, params["loc"], precision, labels, data.as_matrices()
        )
        return moved.reshape(x.shape)

    def rough_log_likelihood(self, params: Params, data: Data) -> Float[Array, "slots rows"]:
        sd = jnp.sqrt(short_sum(inverse(params["whitener"]) ** 2, -1))
        return rough_log_probability(params["loc"], sd, data.as_matrices())

    def carry_rows(
        self, params: Params, old: Int[Array, " rows"], new: Int[Array, " rows"], data: Data
    ) -> tuple[Rows, Float[Array, " rows"]]:
        whitener = params["whitener"]
        log_peaks = short_sum(jnp.log(_diagonal(whitener)), -1)
        slots = params["loc"], _product(whitener.mT, whitener), log_peaks
        moved, log_ratio = joint_cells.carry(slots, old, new, data.as_matrices())
        return moved.reshape(data.values.shape), log_ratio

    def log_probability(self, params: Params, queries: Any) -> Float[Array, "rows slots"]:
        if not isinstance(queries, Data):
            return self.log_likelihood(params, queries)
        root = inverse(params["whitener"])
        return joint_cells.log_cell_probability(params["loc"], _product(root, root.mT), queries)

    def log_prior_probability(self, queries: Any) -> Float[Array, " rows"]:
        if not isinstance(queries, Data):
            return self.log_prior_predictive(queries)
        freedom = self.df + 1 - self.row_shape[0]
        roots, log_weights = precision_rule(freedom / 2)
        covariance = self._scale() * (1 + 1 / self.kappa) / freedom / roots[:, None, None] ** 2
        loc = jnp.broadcast_to(self.loc, covariance.shape[:2])
        terms = joint_cells.log_cell_probability(loc, covariance, queries)
        return jax.nn.logsumexp(terms + log_weights, 1)

    def statistics(self, groups: Groups) -> Moments:
        return joint_moments(groups._replace(x=groups.x.reshape(len(groups.x), -1)))

    def _posterior(self, statistics: Moments) -> tuple[Array, Array, Array, Array]:
        """The mean, kappa, each pivot's gamma shape (Bartlett 1933), and the scale's factor."""
        count, mean, scatter = statistics
        kappa, gap = self.kappa + count, mean - self.loc
        pull = self.kappa / kappa
        factor = cholesky(self._scale() + scatter + (pull * count)[..., None] * outer(gap))
        return mean - pull * gap, kappa, (self.df + count - _columns_after(mean)) / 2, factor

    def draw_posterior(self, key: PRNGKeyArray, statistics: Moments) -> Params:
        loc, kappa, shapes, factor = self._posterior(statistics)
        pivot_key, noise_key = split(key)
        noise = normal(noise_key, factor.shape, factor.dtype)
        pivots = 2**0.5 * draw_root_gamma(pivot_key, shapes)
        below = np.tri(loc.shape[-1], k=-1, dtype=bool)
        bartlett = jnp.where(below, noise, jnp.where(below.T, 0, pivots[..., None]))
        whitener = _product(bartlett, inverse(factor))
        # The noise's diagonal is still unused.
        offset = solve(whitener, _diagonal(noise)[..., None])[..., 0]
        return {"loc": loc + offset / jnp.sqrt(kappa), "whitener": whitener}

    def log_posterior(self, params: Params, statistics: Moments) -> Float[Array, " slots"]:
        loc, kappa, shapes, factor = self._posterior(statistics)
        whitener = params["whitener"]
        bartlett, below = _product(whitener, factor), np.tri(loc.shape[-1], k=-1, dtype=bool)
        of_pivots = log_gamma_density(
            2 * jnp.log(_diagonal(bartlett) / jnp.sqrt(2 * shapes)), shapes
        )
        of_rest = short_sum(jnp.where(below, log_normal_density(bartlett), 0), -1)
        log_jacobian = _columns_after(loc) * jnp.log(_diagonal(factor))
        z = jnp.sqrt(kappa) * _times(whitener, params["loc"] - loc)
        of_loc = log_normal_density(z) + jnp.log(jnp.sqrt(kappa) * _diagonal(whitener))
        return short_sum(of_pivots + of_rest + log_jacobian + of_loc, -1)

    def typical_params(self, statistics: Moments) -> Params:
        loc, _, shapes, factor = self._posterior(statistics)
        return {"loc": loc, "whitener": jnp.sqrt(2 * shapes[:, -1:, None]) * inverse(factor)}

    def expected_statistics(self, params: Params, like: Moments) -> Moments:
        root = inverse(params["whitener"])
        covariance = _product(root, root.mT)
        return Moments(like.count, params["loc"], like.count[..., None] * covariance)

    def evidence_point(self, statistics: Moments) -> Params:
        return {}

    def log_evidence(self, statistics: Moments, near: Params) -> Float[Array, " slots"]:
        # The base is one more slot, so that the normaliser is compiled once.
        nothing = jax.tree.map(lambda a: jnp.zeros_like(a[:1]), statistics)
        count, mean, scatter = (a.T for a in join(statistics, nothing))
        kappa, gap = self.kappa + count[0], mean - by_slot(self.loc)
        scale, spread = by_slot(self._scale()), self.kappa / kappa * count[0] * gap[:, None] * gap
        normalisers = _log_normaliser(scale + scatter + spread, kappa, self.df + count)
        return normalisers[:-1] - normalisers[-1]

    def cache_statistics(self, statistics: Moments) -> Students:
        loc, kappa, _, factor = self._posterior(statistics)
        df, log_root = self.df + statistics.count[:, 0], -compact_log(_diagonal(factor).T).sum(0)
        return Students.of(loc.T, inverse(factor).T, kappa[:, 0], df, log_root)

    def log_predictive(
        self, cache: Students, row: Array, own: Bool[Array, " slots"]
    ) -> Float[Array, " slots"]:
        return cache.log_density(row.reshape(-1), own)

    def shift_row(self, cache: Students, row: Array, change: Float[Array, " slots"]) -> Students:
        return cache.shifted(row.reshape(-1), change)


def _log_normaliser(scale: Float[Array, "d d slots"], kappa: Array, df: Array) -> Array:
    """Of a normal-inverse-Wishart law, less terms linear in df, which would drown the rest."""
    lag = np.arange(len(scale), dtype=scale.dtype)[:, None] / 2
    shapes = df / 2 - lag
    terms = df / 2 * jnp.log(pivots(scale) / (2 * shapes)) + lag * jnp.log(shapes)
    return -(terms + log_gamma_peak(shapes) + jnp.log(kappa) / 2).sum(0)


def _definite(matrix: Any) -> bool:
    if not (np.diag(matrix) > 0).all():
        return False
    spread = np.sqrt(np.diag(matrix))
    unit = matrix / spread / spread[:, None]
    return np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 1e-14


def _columns_after(rows: Float[Array, "slots d"]) -> np.ndarray:
    return np.arange(rows.shape[-1] - 1, -1, -1, dtype=rows.dtype)


def _diagonal(matrices: Float[Array, "slots d d"]) -> Float[Array, "slots d"]:
    d = matrices.shape[-1]  # `jnp.diagonal` is a gather, which fuses less well
    return jax.lax.slice_in_dim(matrices.reshape(*matrices.shape[:-2], -1), 0, None, d + 1, -1)


def _times(matrices: Float[Array, "k d d"], vectors: Float[Array, "k d"]) -> Float[Array, "k d"]:
    return short_sum(matrices * vectors[..., None, :], -1)


def _product(a: Float[Array, "k d d"], b: Float[Array, "k d d"]) -> Float[Array, "k d d"]:
    if a.shape[-1] > UNROLLED_COLUMNS:
        return jnp.matmul(a, b, precision=EXACT)
    return short_sum(a[..., None] * b[:, None], 2)
