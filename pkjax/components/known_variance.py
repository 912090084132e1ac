"""Normal clusters of one known width."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._checks import POSITIVE, REAL
from pkjax._hyperpriors import as_hyperparameter, is_unknown, rescaled, typical
from pkjax.components import hyperpriors as learning
from pkjax.components.approximation import Approximation, Gaussians
from pkjax.components.base import HostParams, Params, Rows
from pkjax.components.columnwise import Columnwise, sum_columns
from pkjax.components.distributions.base import Distributions, base_number
from pkjax.components.distributions.normal import AS_MEASURED, NormalDistributions
from pkjax.components.groups import Groups, pooled
from pkjax.components.maths.densities import LOG_ROOT_TWO_PI, log_normal_density
from pkjax.components.moments import Moments
from pkjax.components.units import Units, centred_units, location_and_spread
from pkjax.data.table import read_for_defaults
from pkjax.random.basic import normal
from pkjax.random.overrelaxation import overrelax_location


class NormalKnownVariance(Columnwise):
    """μ ~ N(loc, loc_scale²), x ~ N(μ, scale²), in each column.

    The model of Lomelí, Favaro and Teh (2015). A cluster's parameter is `loc` (μ).

    Args:
        loc: the centre of the clusters' means.
        loc_scale: the standard deviation of the clusters' means.
        scale: the standard deviation within every cluster.
        columns: the names of the data's columns, by which they are then picked from any table.
        missing: "refuse" makes a missing cell an error. "integrate" integrates it out, which is
            right if it is missing at random.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> pk.NormalKnownVariance.from_data([1.0, 3.0], scale=0.1)
        NormalKnownVariance(loc=2, loc_scale=1.5, scale=0.1)
    """

    loc: Array = eqx.field(converter=as_hyperparameter)
    loc_scale: Array = eqx.field(converter=as_hyperparameter)
    scale: Array = eqx.field(converter=as_hyperparameter)

    ranges: ClassVar = {"loc": REAL, "loc_scale": POSITIVE, "scale": POSITIVE}

    def __check_init__(self) -> None:
        if is_unknown(self.scale):
            raise ValueError("NormalKnownVariance: scale must be known. To learn it, use Normal.")

    @classmethod
    def from_data(cls, data: Any, *, learn: bool = False, **options: Any) -> Self:
        """A weak base: clusters lie anywhere among the data, and are a quarter as wide.

        Args:
            data: an array, a list or a table, with one row for each observation.
            learn: whether to leave loc_scale unknown, for the clusters to set.
            **options: any argument of the class, in place of its default: `scale` above all.

        Returns:
            The family, which remembers the names of the data's columns.

        Raises:
            ValueError: for a cell that the family cannot hold, which the message names, or a bad
                option.
        """
        table = read_for_defaults(data, options)
        loc, spread = location_and_spread(table.numbers(options.get("missing") == "integrate"))
        defaults = {"loc": loc, "loc_scale": 1.5 * spread, "scale": spread / 4}
        if learn:
            defaults["loc_scale"] = learning.log_normal(1.5 * spread, 1.0)
        return cls(**{"columns": table.names, **defaults, **options})

    def units(self, x: np.ndarray) -> Units:
        return centred_units(x, typical(self.loc), self.scale)

    def in_units(self, units: Units) -> Self:
        loc_scale, scale = rescaled(self.loc_scale, units.scale), self.scale / units.scale
        loc = rescaled(self.loc, units.scale, units.shift)
        return replace(self, loc=loc, loc_scale=loc_scale, scale=scale, columns=None)

    def convert(self, params: HostParams, units: Units) -> HostParams:
        return {"loc": units.apply(params["loc"])}

    def approximation(self, params: HostParams, x: np.ndarray) -> Approximation:
        return [Gaussians.independent(params["loc"], np.asarray(self.scale), x)]

    def cluster_laws(self, params: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        scale = base_number(self, {}, "scale", row_shape)
        return NormalDistributions.of(params["loc"], scale, AS_MEASURED, scale_is_known=True)

    def fresh_laws(self, unknowns: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        loc, loc_scale, scale = (
            base_number(self, unknowns, name, row_shape) for name in ("loc", "loc_scale", "scale")
        )
        return NormalDistributions.of(loc, np.hypot(loc_scale, scale), AS_MEASURED)

    def log_cell_likelihood(self, params: Params, x: Array) -> Array:
        z = (x - params["loc"]) * (1 / self.scale)
        return -z * z / 2 - (jnp.log(self.scale) + LOG_ROOT_TWO_PI)

    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        return params["loc"][labels] + self.scale * normal(key, x.shape, x.dtype)

    def statistics(self, groups: Groups) -> Moments:
        means = self.means(groups)
        # The posterior never reads the scatter, but a mean without one may not be negative.
        return means._replace(scatter=jnp.zeros_like(means.mean))

    def _posterior(self, statistics: Moments) -> tuple[Array, Array]:
        count, mean, _ = statistics
        width = jnp.hypot(self.scale, jnp.sqrt(count) * self.loc_scale)
        shrinkage = self.scale / width
        return mean - shrinkage**2 * (mean - self.loc), shrinkage * self.loc_scale

    def draw_posterior(self, key: PRNGKeyArray, statistics: Moments) -> Params:
        loc, scale = self._posterior(statistics)
        return {"loc": loc + scale * normal(key, loc.shape, loc.dtype)}

    def move_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        statistics = pooled(self.statistics, groups)
        loc, scale = self._posterior(statistics)
        new = overrelax_location(key, (params["loc"] - loc) / scale, statistics.count > 0)
        return {"loc": loc + scale * new}, jnp.array(False)

    def log_posterior(self, params: Params, statistics: Moments) -> Float[Array, " slots"]:
        loc, scale = self._posterior(statistics)
        return sum_columns(log_normal_density((params["loc"] - loc) / scale) - jnp.log(scale))

    def typical_params(self, statistics: Moments) -> Params:
        return {"loc": self._posterior(statistics)[0]}

    def expected_statistics(self, params: Params, like: Moments) -> Moments:
        return like._replace(mean=params["loc"])
