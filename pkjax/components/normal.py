"""Normal clusters with unknown mean and variance."""

from dataclasses import replace
from operator import itemgetter
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import sum_in_line
from pkjax._checks import POSITIVE, REAL
from pkjax._hyperpriors import as_hyperparameter, rescaled, typical
from pkjax.components import hyperpriors as learning
from pkjax.components.approximation import Approximation, Gaussians
from pkjax.components.base import HostParams, Params, Rows
from pkjax.components.columnwise import Columnwise, by_slot, sum_columns
from pkjax.components.conjugate import CachedStatistics, slots_last
from pkjax.components.distributions.base import Distributions, base_number
from pkjax.components.distributions.normal import NormalDistributions
from pkjax.components.groups import Groups, pooled
from pkjax.components.latent.cells import LatentCells, latent_columns
from pkjax.components.latent.intervals import (
    interval_moments,
    is_carried,
    move_within,
    precision_rule,
    rough_log_probability,
)
from pkjax.components.maths.densities import (
    LOG_ROOT_TWO_PI,
    draw_root_gamma,
    log_gamma_density,
    log_normal_density,
    root,
)
from pkjax.components.moments import Moments
from pkjax.components.rows import Data, values_of
from pkjax.components.units import Units, centred_units, location_and_spread
from pkjax.data.table import read_for_defaults
from pkjax.random.basic import normal, split, uniform
from pkjax.random.numerics import log_rising
from pkjax.random.overrelaxation import overrelax_location, overrelax_log_gamma


class Normal(Columnwise, LatentCells):
    """1/s² ~ Gamma(shape, rate), μ ~ N(loc, s²/kappa), x ~ N(μ, s²), in each column.

    A cluster's parameters are `loc` (μ) and `scale` (s). With a `resolution` or `kinds`, x is a
    latent value that each cell only bounds.

    Args:
        loc: the centre of the clusters' means.
        kappa: a cluster's variance over the variance of the clusters' means. The smaller it is, the
            further apart they lie.
        shape: the shape of the gamma law of a cluster's precision, 1/s².
        rate: the rate of that law. A cluster's variance is near rate / shape.
        columns: the names of the data's columns, by which they are then picked from any table.
        resolution: the step to which cells were rounded, for all columns or for each. Zero is none.
        kinds: what all columns hold, or each: "measurement", "amount", "count", or a rating's scale
            such as `range(1, 6)`. An amount's parameters are those of log x, and a count's those of
            log(1 + x).
        missing: "refuse" makes a missing cell an error. "integrate" integrates it out, which is
            right if it is missing at random.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> pk.Normal(loc=20, kappa=0.01, shape=2, rate=1)
        Normal(loc=20, kappa=0.01, shape=2, rate=1)
    """

    loc: Array = eqx.field(converter=as_hyperparameter)
    kappa: Array = eqx.field(converter=as_hyperparameter)
    shape: Array = eqx.field(converter=as_hyperparameter)
    rate: Array = eqx.field(converter=as_hyperparameter)

    ranges: ClassVar = {"loc": REAL, "kappa": POSITIVE, "shape": POSITIVE, "rate": POSITIVE}

    @classmethod
    def from_data(cls, data: Any, *, learn: bool = False, **options: Any) -> Self:
        """A weak base: clusters lie anywhere among the data, and are about a third as wide.

        Args:
            data: an array, a list or a table, with one row for each observation.
            learn: whether to leave kappa and each column's rate unknown, for the clusters to set.
            **options: any argument of the class, in place of its default.

        Returns:
            The family, which remembers the names of the data's columns.

        Raises:
            ValueError: for a cell that the family cannot hold, which the message names, or a bad
                option.
        """
        table = read_for_defaults(data, options)
        loc, spread = location_and_spread(latent_columns(table, options)[0])
        defaults = {"loc": loc, "kappa": 0.05, "shape": 2.0, "rate": spread**2 / 5}
        if learn:
            rate = learning.exponential(learning.MEAN_WIDTH * 2.0 * spread**2)
            defaults |= {"kappa": learning.kappa(), "rate": rate}
        return cls(**{"columns": table.names, **defaults, **options})

    @property
    def row_shape(self) -> tuple[int, ...]:
        return super().row_shape or max(self._cell_shapes)

    def latent_units(self, z: np.ndarray) -> Units:
        return centred_units(
            z, typical(self.loc), np.sqrt(typical(self.rate) / typical(self.shape))
        )

    def in_units(self, units: Units) -> Self:
        loc, rate = (
            rescaled(self.loc, units.scale, units.shift),
            rescaled(self.rate, units.scale**2),
        )
        return replace(self, loc=loc, rate=rate, columns=None, **self._cells_in(units))

    def convert(self, params: HostParams, units: Units) -> HostParams:
        return {"loc": units.apply(params["loc"]), "scale": params["scale"] / units.scale}

    def approximation(self, params: HostParams, x: np.ndarray) -> Approximation:
        return [Gaussians.independent(params["loc"], params["scale"], x)]

    def cluster_laws(self, params: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        return NormalDistributions.of(params["loc"], params["scale"], self._scales)

    def fresh_laws(self, unknowns: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        loc, kappa, shape, rate = (
            base_number(self, unknowns, name, row_shape or (1,))
            for name in ("loc", "kappa", "shape", "rate")
        )
        scale = np.sqrt(rate / shape * (1 + 1 / kappa))
        return NormalDistributions.of(loc, scale, self._scales, df=2 * shape)

    def variance_ratios(self, rows: np.ndarray) -> tuple[np.ndarray, Any] | None:
        if len(rows) < 10 or self.hyperpriors.keys() & {"shape", "rate"}:
            return None
        seen = np.isfinite(rows)
        count = seen.sum(0)
        gaps = np.where(seen, rows - rows.sum(0, where=seen) / np.maximum(count, 1), 0)
        return (gaps**2).sum(0) / np.maximum(count - 1, 1) * self.shape / self.rate, self.shape

    def log_cell_likelihood(self, params: Params, x: Array) -> Array:
        z = (x - params["loc"]) * (0.5**0.5 / params["scale"])
        return (-LOG_ROOT_TWO_PI - jnp.log(params["scale"])) - z * z

    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        noise = params["scale"][labels] * normal(key, x.shape, x.dtype)
        return self._written(params["loc"][labels] + noise)

    def move_cells(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], data: Data
    ) -> Rows:
        x, low, high = data
        uniforms = uniform(key, (2, *x.shape), x.dtype)
        return move_within(uniforms, x, params["loc"][labels], params["scale"][labels], low, high)

    def rough_log_likelihood(self, params: Params, data: Data) -> Float[Array, "slots rows"]:
        if not self.has_latent_cells:
            return super().rough_log_likelihood(params, data)
        loc, scale = (params[name].reshape(len(params[name]), -1) for name in ("loc", "scale"))
        return rough_log_probability(loc, scale, data.as_matrices())

    def carry_rows(
        self, params: Params, old: Int[Array, " rows"], new: Int[Array, " rows"], data: Data
    ) -> tuple[Rows, Float[Array, " rows"]]:
        x, low, high = data
        here, there = (jax.tree.map(itemgetter(slots), params) for slots in (old, new))
        gap, narrower = there["loc"] - here["loc"], jnp.minimum(here["scale"], there["scale"])
        carried = is_carried(low, high, gap, narrower)
        # A carried cell keeps its standardised residual, and the Jacobian cancels its density.
        moved = there["loc"] + (x - here["loc"]) * (there["scale"] / here["scale"])
        lost = jnp.where((low <= moved) & (moved <= high), 0, -jnp.inf)
        gain = self.log_cell_likelihood(there, x) - self.log_cell_likelihood(here, x)
        terms = self._if_seen(x, jnp.where(carried, lost, gain))
        return jnp.where(carried, moved, x), sum_columns(terms)

    def log_probability(self, params: Params, queries: Any) -> Float[Array, "rows slots"]:
        if not isinstance(queries, Data):
            return self.log_likelihood(params, queries)
        return sum_columns(self._log_cell_probability(params, queries), leading=2)

    def log_prior_probability(self, queries: Any) -> Float[Array, " rows"]:
        if not isinstance(queries, Data):
            return self.log_prior_predictive(queries)
        roots, log_weights = precision_rule(self.shape * jnp.ones_like(values_of(queries)[0]))
        scale = jnp.sqrt(self.rate / self.shape * (1 + 1 / self.kappa)) / roots
        terms = self._log_cell_probability({"loc": self.loc, "scale": scale}, queries)
        return sum_columns(jax.nn.logsumexp(terms + log_weights, 1))

    def _log_cell_probability(self, params: Params, queries: Data) -> Array:
        x, low, high = (a[:, None] for a in queries)
        ends = ((end - params["loc"]) / params["scale"] for end in (low, high))
        return jnp.where(
            low < high, interval_moments(*ends)[0], self.log_cell_likelihood(params, x)
        )

    def statistics(self, groups: Groups) -> Moments:
        return self.means_and_scatters(groups)

    def _posterior(self, statistics: Moments) -> tuple[Array, Array, Array, Array]:
        count, mean, scatter = statistics
        kappa, gap = self.kappa + count, mean - self.loc
        pull = self.kappa / kappa
        rate = self.rate + (scatter + pull * count * gap**2) / 2
        return mean - pull * gap, kappa, self.shape + count / 2, rate

    def draw_posterior(self, key: PRNGKeyArray, statistics: Moments) -> Params:
        loc, kappa, shape, rate = self._posterior(statistics)
        scale_key, loc_key = split(key)
        scale = jnp.sqrt(rate) / draw_root_gamma(scale_key, shape)
        noise = normal(loc_key, loc.shape, loc.dtype)
        return {"loc": loc + scale / jnp.sqrt(kappa) * noise, "scale": scale}

    def move_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        statistics = pooled(self.statistics, groups)
        loc, kappa, shape, rate = self._posterior(statistics)
        (scale_key, loc_key), seen = split(key), statistics.count > 0
        root_rate, sharpness = jnp.sqrt(rate), jnp.sqrt(kappa)
        log_precision = 2 * jnp.log(root_rate / params["scale"])
        log_precision = overrelax_log_gamma(scale_key, shape, log_precision, seen, least=self.shape)
        scale = root_rate / root(log_precision)
        z = (params["loc"] - loc) * sharpness / params["scale"]
        loc += scale / sharpness * overrelax_location(loc_key, z, seen)
        return {"loc": loc, "scale": scale}, jnp.array(False)

    def log_posterior(self, params: Params, statistics: Moments) -> Float[Array, " slots"]:
        loc, kappa, shape, rate = self._posterior(statistics)
        sharpness = jnp.sqrt(kappa) / params["scale"]
        of_loc = log_normal_density((params["loc"] - loc) * sharpness) + jnp.log(sharpness)
        of_scale = log_gamma_density(2 * jnp.log(jnp.sqrt(rate / shape) / params["scale"]), shape)
        return sum_columns(of_loc + of_scale)

    def typical_params(self, statistics: Moments) -> Params:
        loc, _, shape, rate = self._posterior(statistics)
        return {"loc": loc, "scale": jnp.sqrt(rate / shape)}

    def expected_statistics(self, params: Params, like: Moments) -> Moments:
        return Moments(like.count, params["loc"], like.count * params["scale"] ** 2)

    def cache_statistics(self, statistics: Moments) -> CachedStatistics:
        return slots_last(self._posterior(statistics))

    def log_predictive(
        self, cache: CachedStatistics, row: Array, own: Bool[Array, " slots"]
    ) -> Float[Array, " slots"]:
        loc, kappa, shape, rate = self.shift_row(cache, row, -own.astype(row.dtype))
        sharpness = kappa / (kappa + 1) / (2 * rate)
        terms = log_rising(shape, jnp.asarray(0.5, row.dtype)) + jnp.log(sharpness / np.pi) / 2
        terms -= (shape + 0.5) * jnp.log1p(sharpness * (row[..., None] - loc) ** 2)
        return sum_in_line(self._if_seen(row[..., None], terms).reshape(-1, len(own)))

    def shift_row(
        self, cache: CachedStatistics, row: Array, change: Float[Array, " slots"]
    ) -> CachedStatistics:
        loc, kappa, shape, rate = cache
        cells = row[..., None]
        change, gap = self._if_seen(cells, change), self._if_seen(cells, cells - loc)
        after = jnp.maximum(kappa + change, by_slot(self.kappa))
        rate = jnp.maximum(rate + change * kappa / after * gap**2 / 2, by_slot(self.rate))
        return loc + change / after * gap, after, shape + change / 2, rate
