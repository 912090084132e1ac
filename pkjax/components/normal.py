"""Normal clusters with unknown mean and variance."""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._checks import as_real
from pkjax.components.base import Conjugate, Params, Rows, Statistics
from pkjax.components.groups import Groups
from pkjax.components.units import Units
from pkjax.random.basic import log_gamma, normal, split


class Normal(Conjugate):
    """1/s² ~ Gamma(shape, rate), μ ~ N(loc, s²/kappa), x ~ N(μ, s²)."""

    loc: Array = eqx.field(converter=as_real)
    kappa: Array = eqx.field(converter=as_real)
    shape: Array = eqx.field(converter=as_real)
    rate: Array = eqx.field(converter=as_real)

    def units(self, x: np.ndarray) -> Units:
        return Units(np.median(x, axis=0), np.sqrt(self.rate / self.shape) * np.ones(x.shape[1:]))

    def in_units(self, units: Units) -> Self:
        return type(self)(units.apply(self.loc), self.kappa, self.shape, self.rate / units.scale**2)

    def convert(self, params: dict[str, np.ndarray], units: Units) -> dict[str, np.ndarray]:
        return {"loc": units.apply(params["loc"]), "scale": params["scale"] / units.scale}

    def statistics(self, groups: Groups) -> Statistics:
        count = groups.sum(lambda x, _: jnp.ones_like(x))
        mean = groups.sum(lambda x, _: x) / jnp.where(count > 0, count, 1)
        return count, mean, groups.sum(lambda x, slot: (x - mean[slot]) ** 2)

    def draw_posterior(self, key: PRNGKeyArray, statistics: Statistics) -> Params:
        count, mean, scatter = statistics
        scale_key, loc_key = split(key)
        kappa = self.kappa + count
        gap = mean - self.loc
        rate = self.rate + (scatter + self.kappa * count / kappa * gap**2) / 2
        scale = jnp.sqrt(rate) * jnp.exp(-log_gamma(scale_key, self.shape + count / 2) / 2)
        noise = normal(loc_key, mean.shape, mean.dtype)
        loc = self.loc + count / kappa * gap + scale / jnp.sqrt(kappa) * noise
        return {"loc": loc, "scale": scale}

    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        z = (x[:, None] - params["loc"]) * (1 / params["scale"])
        terms = -z * z / 2 - (jnp.log(params["scale"]) + math.log(2 * math.pi) / 2)
        return terms.sum(tuple(range(2, terms.ndim)))
