"""The stable and gamma measures, whose atoms follow a power law up to an exponential factor."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.nn import logsumexp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax.priors.measures.base import Flag, Masses, Measure, Scalar
from pkjax.random.basic import log_gamma, uniform
from pkjax.random.kanter import angle_given_total, log_least_a
from pkjax.random.new_mass import Needed, NewMass, stable_new_mass
from pkjax.random.numerics import exp_remainder, log1mexp
from pkjax.random.stable import draw_tilted_stable


class PowerMeasure(Measure):
    """ρ(s) ∝ s^(-1-σ) e^(-cs), for which the clusters' shares are Dirichlet(n_k - σ)."""

    sigma: eqx.AbstractVar[Scalar | float]

    @abstractmethod
    def log_mean_total(self, log_tilt: Scalar) -> Scalar:
        """The log of the mean of `draw_log_total`'s mass."""

    def update_masses(
        self,
        key: PRNGKeyArray,
        log_masses: Masses,
        counts: Int[Array, " slots"],
        log_surplus: Scalar,
        log_h: Callable[[Scalar], Scalar],
    ) -> tuple[Masses, Flag]:
        occupied = counts > 0
        shares = log_gamma(key, jnp.maximum(counts, 1).astype(log_masses.dtype) - self.sigma)
        shares -= logsumexp(shares, where=occupied)
        return shares + logsumexp(log_masses, where=occupied), jnp.array(False)


class Stable(PowerMeasure):
    """ρ(s) = σ s^(-1-σ) / Γ(1-σ). The auxiliary is the rise of Kanter's A at Z."""

    sigma: Scalar

    def log_intensity(self, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        return jnp.log(self.sigma) - gammaln(1 - self.sigma) - self.sigma * log_s

    def log_density(self, log_v: Scalar, auxiliary: Any) -> Scalar:
        return -exp_remainder(log_least_a(self.sigma, log_v) + auxiliary)

    def draw_auxiliary(self, key: PRNGKeyArray, log_v: Scalar) -> tuple[Any, Flag]:
        angle, exhausted = angle_given_total(key, self.sigma, log_v)
        return angle.rise, exhausted

    def draw_log_total(self, key: PRNGKeyArray, log_tilt: Scalar) -> tuple[Scalar, Flag]:
        return draw_tilted_stable(key, self.sigma, self.sigma * log_tilt)

    def break_off(self, key: PRNGKeyArray, log_v: Scalar, needed: Needed = True) -> NewMass:
        return stable_new_mass(key, self.sigma, log_v, needed=needed)

    def log_total_width(self) -> Scalar:
        return 2 / self.sigma

    def num_sticks(self, log_v: Scalar, log_level: Scalar) -> Scalar:
        # After k sticks the rest is near σ k^(-1/α).
        before, after = (log_least_a(self.sigma, log_rest) for log_rest in (log_v, log_level))
        return (jnp.exp(after) - jnp.exp(before)) / (1 - self.sigma)

    def log_mean_total(self, log_tilt: Scalar) -> Scalar:
        return jnp.log(self.sigma) + (self.sigma - 1) * log_tilt


class Gamma(PowerMeasure):
    """ρ(s) = θ e^-s / s, whose total is Gamma(θ)."""

    theta: Scalar

    @property  # type: ignore[misc]
    def sigma(self) -> float:  # type: ignore[override]
        return 0.0

    def log_intensity(self, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        return jnp.log(self.theta) - jnp.exp(log_s)

    def log_density(self, log_v: Scalar, auxiliary: Any) -> Scalar:
        return -self.theta * exp_remainder(log_v - jnp.log(self.theta))

    def draw_log_total(self, key: PRNGKeyArray, log_tilt: Scalar) -> tuple[Scalar, Flag]:
        return log_gamma(key, self.theta) - jnp.logaddexp(0, log_tilt), jnp.array(False)

    def break_off(self, key: PRNGKeyArray, log_v: Scalar, needed: Needed = True) -> NewMass:
        drop = -jnp.log1p(-uniform(key, (), log_v.dtype)) / self.theta
        return NewMass(log_v + log1mexp(drop), log_v - drop, jnp.array(False))

    def log_total_width(self) -> Scalar:
        return 2 + 2 / self.theta

    def log_mean_total(self, log_tilt: Scalar) -> Scalar:
        return jnp.log(self.theta) - jnp.logaddexp(0, log_tilt)
