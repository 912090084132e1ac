"""The log-beta measure."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax.priors.measures.base import Flag, Measure, Scalar
from pkjax.random.basic import log_gamma
from pkjax.random.new_mass import Needed, NewMass, log_beta_new_mass
from pkjax.random.numerics import log1mexp_of_log, log_softplus

# Past this log shape, a gamma variate equals its mean to within rounding.
_LOG_SHARP = 80.0


class LogBeta(Measure):
    """ρ(s) = e^-as (1 - e^-bs) / (s (1 - e^-s)), whose total is -log Beta(a, b)."""

    a: Scalar
    b: Scalar

    def log_intensity(self, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        bend = log1mexp_of_log(jnp.log(self.b) + log_s) - log1mexp_of_log(log_s)
        return bend - self.a * jnp.exp(log_s)

    def log_density(self, log_v: Scalar, auxiliary: Any) -> Scalar:
        return log_v - self.a * jnp.exp(log_v) + (self.b - 1) * log1mexp_of_log(log_v)

    def draw_log_total(self, key: PRNGKeyArray, log_tilt: Scalar) -> tuple[Scalar, Flag]:
        log_rate = jnp.logaddexp(jnp.log(self.a), log_tilt)
        held = jnp.minimum(log_rate, _LOG_SHARP)
        first, second = log_gamma(key, jnp.stack([jnp.exp(held), self.b]))
        return log_softplus(second - first - (log_rate - held)), jnp.array(False)

    def break_off(self, key: PRNGKeyArray, log_v: Scalar, needed: Needed = True) -> NewMass:
        return log_beta_new_mass(key, self.b, log_v, needed=needed)

    def log_total_width(self) -> Scalar:
        return 3 + 2 / self.b
