"""The normalised generalized gamma process."""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax.nn import softplus
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._backend.unrolling import cumsum
from pkjax.priors.base import (
    Counts,
    Exhausted,
    Latent,
    Masses,
    Scalar,
    count_clusters,
    hyperparameter,
    log_occupied_mass,
)
from pkjax.priors.gibbs import GibbsPrior
from pkjax.priors.quadrature import LogCurve, find_window
from pkjax.priors.special import logit_sticks
from pkjax.random.basic import log_gamma, split, uniform
from pkjax.random.numerics import log1mexp
from pkjax.random.slice import slice_step
from pkjax.random.stable import draw_tilted_stable


class NormalizedGeneralizedGamma(GibbsPrior):
    """The normalised generalized gamma process, with 0 < sigma < 1 and tau ≥ 0.

    The tilt is h(t) = exp(-λt) with λ = tau^(1/sigma). At tau = 0 it is the normalised stable
    process, and at sigma = 1/2 the normalised inverse Gaussian.

    Args:
        sigma: the discount σ. The larger it is, the more small clusters there are.
        tau: the tilt τ. The larger it is, the more clusters there are.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> pk.NormalizedGeneralizedGamma(0.5, 1)
        NormalizedGeneralizedGamma(sigma=0.5, tau=1.0)
    """

    # The masses are scaled by R = U + λ, which overflows as σ falls. The latent is the log of
    # x = R^σ - τ instead. Given K that is nearly Gamma(K), so it does not hold σ back.

    sigma: Scalar = hyperparameter(0, 1)
    tau: Scalar = hyperparameter(0, closed_low=True)

    takes_traced_rows: ClassVar = True

    def like_pitman_yor(self) -> tuple[Any, Any]:
        return self.sigma, self.sigma * self.tau

    @property
    def _log_tau(self) -> Scalar:
        # Finite at τ = 0, which keeps NaN out of the gradients, yet far below any log x.
        return jnp.where(self.tau > 0, jnp.log(jnp.where(self.tau > 0, self.tau, 1)), -1e6)

    def _log_power(self, log_x: Array) -> Array:
        """log R^σ."""
        return jnp.logaddexp(log_x, self._log_tau)

    def log_joint_level(self, latent: Latent, num_clusters: Int[Array, ""], n: int) -> Array:
        log_share = log1mexp(softplus(latent - self._log_tau) / self.sigma)  # U / R
        opened = (num_clusters - 1).astype(self.dtype) * self.log_open(latent, jnp.int32(0), n)
        return opened + (n - 1) * log_share + latent - jnp.exp(latent)

    def _curve(self, num_clusters: Int[Array, ""], n: int) -> LogCurve:
        return partial(self.log_joint_level, num_clusters=num_clusters, n=n)

    def log_level(self, num_clusters: Int[Array, ""], n: int) -> Scalar:
        curve = self._curve(num_clusters, n)
        return find_window(curve, self.dtype).log_integral(curve)

    def init_latent(self, counts: Counts, n: int) -> Latent:
        return find_window(self._curve(count_clusters(counts), n), self.dtype).mode

    def draw_latent(self, key: PRNGKeyArray, counts: Counts, n: int) -> tuple[Latent, Exhausted]:
        curve = self._curve(count_clusters(counts), n)
        return find_window(curve, self.dtype).draw(key, curve), jnp.array(False)

    def update_latent(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts, n: int
    ) -> tuple[Latent, Exhausted]:
        k = count_clusters(counts)
        return slice_step(key, self._curve(k, n), latent, 6 / jnp.sqrt(k.astype(self.dtype)))

    def log_open(
        self, latent: Latent, num_clusters: Int[Array, "*k"], n: int
    ) -> Float[Array, "..."]:
        log_open = jnp.log(self.sigma) + self._log_power(latent)
        return log_open + jnp.zeros_like(num_clusters, self.dtype)

    def draw_log_surplus(
        self, key: PRNGKeyArray, latent: Latent, log_occupied: Scalar, counts: Counts
    ) -> tuple[Scalar, Exhausted]:
        return draw_tilted_stable(key, self.sigma, self._log_power(latent), times_tilt=True)

    def empty_atoms(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts
    ) -> tuple[Scalar, Scalar]:
        return self.sigma, self.log_open(latent, jnp.int32(0), 1)

    def log_tilt(self, log_t: Float[Array, "*t"]) -> Float[Array, "*t"]:
        return -jnp.exp(self._log_tau / self.sigma + log_t)

    def to_raw(
        self, key: PRNGKeyArray, latent: Latent, log_masses: Masses, counts: Counts, n: int
    ) -> tuple[Masses, Scalar, Exhausted]:
        log_rate = self._log_power(latent) / self.sigma
        return log_masses - log_rate, *self.measure().draw_log_total(key, log_rate)

    def from_raw(
        self, key: PRNGKeyArray, log_masses: Masses, log_surplus: Scalar, counts: Counts, n: int
    ) -> tuple[Latent, Masses, Exhausted]:
        log_total = jnp.logaddexp(log_occupied_mass(log_masses, counts), log_surplus)
        log_u = log_gamma(key, jnp.asarray(n, self.dtype)) - log_total
        log_lambda = self._log_tau / self.sigma
        log_rate = jnp.logaddexp(log_u, log_lambda)
        log_x = self.sigma * log_rate + log1mexp(self.sigma * softplus(log_u - log_lambda))
        return log_x, log_masses + log_rate, jnp.array(False)

    def draw_logit_sticks(
        self, key: PRNGKeyArray, num: int
    ) -> tuple[Float[Array, " num"], Exhausted]:
        # As in `LevyPrior`: atoms arrive in size-biased order, at unit rate in x.
        time_key, mass_key, rest_key = split(key, 3)
        log_x = jnp.log(cumsum(-jnp.log(uniform(time_key, (num,), self.dtype))))
        log_rates = self._log_power(log_x) / self.sigma
        log_masses = log_gamma(mass_key, jnp.full(num, 1 - self.sigma)) - log_rates
        log_rest, exhausted = self.measure().draw_log_total(rest_key, log_rates[-1])
        return logit_sticks(log_masses, log_rest), exhausted
