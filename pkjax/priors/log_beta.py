"""The -log Beta process."""

from typing import Any

import jax.numpy as jnp
from jax.nn import sigmoid, softplus
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax.priors import measures
from pkjax.priors.base import Exhausted, Latent, Masses, Scalar, hyperparameter
from pkjax.priors.levy import LevyPrior
from pkjax.priors.special import mean_decay
from pkjax.random.basic import log_gamma, split, uniform
from pkjax.random.numerics import log_rising
from pkjax.random.rejection import rejection_sample

_LOG_VAST = 36.0  # a rate beside which every mass is nothing, and whose square fits in float32
_EULER_MACLAURIN = (1 / 12, -1 / 720, 1 / 30240)


class LogBeta(LevyPrior):
    """The normalised process whose total mass is -log Beta(a, b), for a, b > 0.

    Its Lévy measure is e^(-as) (1 - e^(-bs)) / (s (1 - e^-s)). The number of clusters grows like
    b log n, and at b = 1 it is the Dirichlet process with theta = 1.

    Args:
        a: the first parameter of the beta law.
        b: the second, which acts as a concentration.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> pk.LogBeta(1, 2)
        LogBeta(a=1.0, b=2.0)
    """

    a: Scalar = hyperparameter()
    b: Scalar = hyperparameter()

    def like_pitman_yor(self) -> tuple[Any, Any]:
        return 0.0, self.b

    def measure(self) -> measures.Measure:
        return measures.LogBeta(self.a, self.b)

    def log_u(self, latent: Latent) -> Scalar:
        return latent + jnp.log(self.a)

    def _log_rate(self, log_u: Scalar) -> Scalar:
        """log R, where R = a + u."""
        return jnp.logaddexp(jnp.log(self.a), log_u)

    def log_intensity(self, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        return self.measure().log_intensity(log_s)

    def laplace_exponent(self, log_u: Scalar) -> Scalar:
        log_rate = self._log_rate(log_u)
        held = jnp.minimum(log_rate, _LOG_VAST)
        rising = log_rising(jnp.stack([jnp.exp(held), self.a]), self.b)
        return rising[0] - rising[1] + self.b * (log_rate - held)

    def log_moment(self, log_u: Scalar, sizes: Float[Array, "*m"]) -> Float[Array, "*m"]:
        rate = jnp.exp(jnp.minimum(self._log_rate(log_u), _LOG_VAST))
        log_share = -softplus(jnp.log(self.a) - log_u)  # u / R
        return sizes * log_share + jnp.log(_zeta_gap(sizes, rate, self.b))

    def draw_tilted_masses(
        self, key: PRNGKeyArray, log_u: Scalar, sizes: Float[Array, " slots"]
    ) -> tuple[Masses, Exhausted]:
        # The density is s^(m-1) e^(-Rs) (1 - e^(-bs)) / (1 - e^-s). With 1 + 1/s in place of
        # 1 / (1 - e^-s) it is a mixture of gammas, of shapes m and m + 1 and rates from R to R + b.
        # Over three in four of its draws are accepted, whatever a, b and u.
        log_rate = self._log_rate(log_u)
        span = softplus(jnp.log(self.b) - log_rate)
        odds = sizes * mean_decay(sizes * span) / mean_decay((sizes - 1) * span)
        chance_of_more = sigmoid(jnp.log(odds) - log_rate)

        def attempt(key: PRNGKeyArray) -> tuple[Masses, Bool[Array, " slots"]]:
            uniform_key, gamma_key = split(key)
            pick, place, test = uniform(uniform_key, (3, *sizes.shape), sizes.dtype)
            power = jnp.where(pick < chance_of_more, sizes, sizes - 1)
            falling = -jnp.log1p(place * jnp.expm1(-power * span)) / jnp.maximum(power, 1)
            log_own_rate = log_rate + jnp.where(power > 0, falling, place * span)
            log_s = log_gamma(gamma_key, power + 1) - log_own_rate
            s = jnp.exp(jnp.minimum(log_s, _LOG_VAST))
            return log_s, test * (1 + s) * mean_decay(s) < 1

        return rejection_sample(key, attempt)

    def draw_tilted_total(self, key: PRNGKeyArray, log_u: Scalar) -> tuple[Scalar, Exhausted]:
        return self.measure().draw_log_total(key, log_u)


def _zeta_gap(m: Float[Array, "*m"], rate: Scalar, b: Scalar) -> Float[Array, "*m"]:
    """R^m [ζ(m, R) - ζ(m, R + b)], which lies between 1 and b.

    The two series are subtracted term by term: a few directly, the rest by Euler and Maclaurin.
    """
    direct = 3 if m.dtype == jnp.float32 else 12
    shifts = jnp.arange(direct + 1, dtype=m.dtype)
    spans = jnp.log1p(b / (rate + shifts))
    scales = jnp.exp(-m[..., None] * jnp.log1p(shifts / rate))
    gaps = -jnp.expm1(-m[..., None] * spans)
    x, span, gap = rate + direct, spans[-1], gaps[..., -1]
    tail = x * span * mean_decay((m - 1) * span) + gap / 2
    # 1 - (x / (x + b))^p, as p rises by one and then by twos.
    once, twice, factor = -jnp.expm1(-span), -jnp.expm1(-2 * span), m / x
    gap = gap + (1 - gap) * once
    for order, coefficient in enumerate(_EULER_MACLAURIN):
        tail = tail + coefficient * factor * gap
        gap = gap + (1 - gap) * twice
        factor = factor * ((m + 2 * order + 1) / x) * ((m + 2 * order + 2) / x)
    return (scales * gaps)[..., :-1].sum(-1) + scales[..., -1] * tail
