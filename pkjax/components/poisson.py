"""Clusters of counts."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._checks import POSITIVE
from pkjax._hyperpriors import as_hyperparameter
from pkjax.components import hyperpriors as learning
from pkjax.components.approximation import Approximation, Gaussians
from pkjax.components.base import ColumnType, HostParams, Params, Rows
from pkjax.components.columnwise import Columnwise, sum_columns
from pkjax.components.distributions.base import Distributions, base_number
from pkjax.components.distributions.discrete import CountDistributions
from pkjax.components.groups import Groups, pooled
from pkjax.components.maths.densities import log_gamma_density
from pkjax.components.moments import Moments
from pkjax.components.units import FARTHEST, location_and_spread
from pkjax.data.table import Table, read_for_defaults
from pkjax.random.basic import log_gamma, normal, split
from pkjax.random.overrelaxation import overrelax_log_gamma

# JAX draws Poisson variates in float32, where its rejection test loses its digits above this.
_LARGE_RATE = 1e4


class Poisson(Columnwise):
    """λ ~ Gamma(shape, rate), x ~ Poisson(λ), in each column.

    A cluster's parameter is `rate` (λ), which the sampler keeps as `log_rate`.

    Args:
        shape: the shape of the gamma law of a cluster's mean count.
        rate: the rate of that law, whose mean is shape / rate.
        columns: the names of the data's columns, by which they are then picked from any table.
        missing: "refuse" makes a missing cell an error. "integrate" integrates it out, which is
            right if it is missing at random.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> pk.Poisson.from_data([0, 1, 3, 12])
        Poisson(shape=1, rate=0.25)
    """

    shape: Array = eqx.field(converter=as_hyperparameter)
    rate: Array = eqx.field(converter=as_hyperparameter)

    ranges: ClassVar = {"shape": POSITIVE, "rate": POSITIVE}

    @classmethod
    def from_data(cls, data: Any, *, learn: bool = False, **options: Any) -> Self:
        """A weak base: rates are exponential, with the data's mean.

        Args:
            data: an array, a list or a table, with one row for each observation.
            learn: whether to leave the shape and the rate unknown, for the clusters to set.
            **options: any argument of the class, in place of its default.

        Returns:
            The family, which remembers the names of the data's columns.

        Raises:
            ValueError: for a cell that the family cannot hold, which the message names, or a bad
                option.
        """
        table = read_for_defaults(data, options)
        mean, _ = location_and_spread(_counts(table, options.get("missing") == "integrate"))
        defaults = {"shape": 1.0, "rate": 1 / np.where(mean > 0, mean, 1)}
        if learn:
            shape = learning.log_normal(np.ones_like(mean), 1.5)
            defaults = {"shape": shape, "rate": learning.log_normal(defaults["rate"], 2.0)}
        return cls(**{"columns": table.names, **defaults, **options})

    def encode_table(self, table: Table) -> np.ndarray:
        return _counts(table, self.allows_missing)

    def describe_columns(self, x: np.ndarray) -> list[ColumnType]:
        return [column._replace(kind="count") for column in super().describe_columns(x)]

    def present(self, params: HostParams) -> HostParams:
        log_rate = params["log_rate"]
        return {"rate": log_rate.__array_namespace__().exp(log_rate), **params}

    def approximation(self, params: HostParams, x: np.ndarray) -> Approximation:
        # The root of a count has an SD of about a half, whatever its rate.
        return [Gaussians.independent(np.exp(params["log_rate"] / 2), np.array(0.5), np.sqrt(x))]

    def cluster_laws(self, params: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        return CountDistributions(np.exp(params["log_rate"]).reshape(len(params["log_rate"]), -1))

    def fresh_laws(self, unknowns: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        shape, rate = np.broadcast_arrays(
            *(base_number(self, unknowns, name, row_shape or (1,)) for name in ("shape", "rate"))
        )
        return CountDistributions(shape / rate, shape)

    def log_cell_likelihood(self, params: Params, x: Array) -> Array:
        # As a gamma density, so that x log λ and log x! never meet.
        positive = jnp.maximum(x, 1)
        log_x = jnp.log(positive)
        terms = log_gamma_density(params["log_rate"] - log_x, positive) - log_x
        return jnp.where(x > 0, terms, -jnp.exp(params["log_rate"]))

    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        rate = jnp.exp(params["log_rate"][labels])
        small_key, large_key = split(key)
        small = jax.random.poisson(small_key, jnp.minimum(rate, _LARGE_RATE), dtype=jnp.int32)
        z = normal(large_key, x.shape, x.dtype)
        large = jnp.round(rate + jnp.sqrt(rate) * z + (z * z - 1) / 6)  # Cornish-Fisher
        return jnp.where(rate < _LARGE_RATE, small.astype(x.dtype), large)

    def statistics(self, groups: Groups) -> Moments:
        return self.means(groups)

    def _posterior(self, statistics: Moments) -> tuple[Array, Array]:
        return self.shape + statistics.count * statistics.mean, self.rate + statistics.count

    def draw_posterior(self, key: PRNGKeyArray, statistics: Moments) -> Params:
        shape, rate = self._posterior(statistics)
        return {"log_rate": log_gamma(key, shape) - jnp.log(rate)}

    def move_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        statistics = pooled(self.statistics, groups)
        shape, rate = self._posterior(statistics)
        old = params["log_rate"] + jnp.log(rate)
        new = overrelax_log_gamma(key, shape, old, statistics.count > 0, least=self.shape)
        return {"log_rate": new - jnp.log(rate)}, jnp.array(False)

    def log_posterior(self, params: Params, statistics: Moments) -> Float[Array, " slots"]:
        shape, rate = self._posterior(statistics)
        return sum_columns(log_gamma_density(params["log_rate"] - jnp.log(shape / rate), shape))

    def typical_params(self, statistics: Moments) -> Params:
        shape, rate = self._posterior(statistics)
        return {"log_rate": jnp.log(shape / rate)}

    def expected_statistics(self, params: Params, like: Moments) -> Moments:
        return Moments(like.count, jnp.exp(params["log_rate"]))


def _counts(table: Table, allow_missing: bool) -> np.ndarray:
    x = table.numbers(allow_missing)
    for j, values in enumerate(x.reshape(len(x), -1).T):
        if (bad := values < 0).any():
            table.refuse(j, bad, "is negative, and Poisson takes counts. Normal takes any number.")
        if (bad := values % 1 > 0).any():
            table.refuse(j, bad, "is fractional, and Poisson takes whole counts.")
        if (bad := values > FARTHEST).any():
            table.refuse(j, bad, f"is above {FARTHEST:g}, the largest count. Use Normal.")
    return x
