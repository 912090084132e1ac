"""Normal clusters with unknown mean and variance."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._checks import POSITIVE, REAL, as_real
from pkjax.components.base import HostParams, Params, Rows
from pkjax.components.columnwise import Columnwise, sum_columns
from pkjax.components.densities import (
    LOG_ROOT_TWO_PI,
    draw_root_gamma,
    log_gamma_density,
    log_normal_density,
    root,
)
from pkjax.components.groups import Groups
from pkjax.components.moments import Moments
from pkjax.components.table import read_for_defaults
from pkjax.components.units import Units, centred_units, location_and_spread
from pkjax.random.basic import normal, split, uniform
from pkjax.random.overrelaxation import overrelax_log_gamma, overrelax_normal


class Normal(Columnwise):
    """1/s² ~ Gamma(shape, rate), μ ~ N(loc, s²/kappa), x ~ N(μ, s²), in each column.

    A cluster's parameters are `loc` (μ) and `scale` (s).

    >>> import pkjax as pk
    >>> pk.Normal(loc=20, kappa=0.01, shape=2, rate=1)
    Normal(loc=20, kappa=0.01, shape=2, rate=1)
    """

    loc: Array = eqx.field(converter=as_real)
    kappa: Array = eqx.field(converter=as_real)
    shape: Array = eqx.field(converter=as_real)
    rate: Array = eqx.field(converter=as_real)

    ranges: ClassVar = {"loc": REAL, "kappa": POSITIVE, "shape": POSITIVE, "rate": POSITIVE}

    @classmethod
    def from_data(cls, data: Any, **options: Any) -> Self:
        """A weak base: clusters lie anywhere among the data, and are about a third as wide.

        Any argument of the class may be given, in place of its default.
        """
        table = read_for_defaults(data, options)
        loc, spread = location_and_spread(table.numbers(options.get("missing") == "integrate"))
        defaults = {"loc": loc, "kappa": 0.05, "shape": 2.0, "rate": spread**2 / 5}
        return cls(**{"columns": table.names, **defaults, **options})

    def units(self, x: np.ndarray) -> Units:
        return centred_units(x, self.loc, np.sqrt(self.rate / self.shape))

    def in_units(self, units: Units) -> Self:
        loc, rate = units.apply(self.loc), self.rate / units.scale**2
        return replace(self, loc=loc, rate=rate, columns=None)

    def convert(self, params: HostParams, units: Units) -> HostParams:
        return {"loc": units.apply(params["loc"]), "scale": params["scale"] / units.scale}

    def log_cell_likelihood(self, params: Params, x: Array) -> Array:
        z = (x - params["loc"]) * (1 / params["scale"])
        return -z * z / 2 - (jnp.log(params["scale"]) + LOG_ROOT_TWO_PI)

    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        return params["loc"][labels] + params["scale"][labels] * normal(key, x.shape, x.dtype)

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
        statistics = self.statistics(groups)
        loc, kappa, shape, rate = self._posterior(statistics)
        uniforms, seen = uniform(key, (4, *loc.shape), loc.dtype), statistics.count > 0
        root_rate, sharpness = jnp.sqrt(rate), jnp.sqrt(kappa)
        log_precision = 2 * jnp.log(root_rate / params["scale"])
        scale = root_rate / root(overrelax_log_gamma(uniforms[:3], shape, log_precision, seen))
        z = (params["loc"] - loc) * sharpness / params["scale"]
        loc += scale / sharpness * overrelax_normal(uniforms[3], z, seen)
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
