"""The Pitman-Yor process."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._checks import Range, as_real
from pkjax.priors.base import Counts, Exhausted, Latent, Prior, Scalar
from pkjax.random.basic import log_gamma


class PitmanYor(Prior):
    """The Pitman-Yor process, with discount 0 ≤ sigma < 1 and concentration theta > -sigma.

    Given the latent U, the masses times U are Gamma(n_k - σ) and a new cluster weighs σ U^σ.
    Nothing else depends on U, so it is integrated out, which turns that weight into θ + Kσ.
    """

    sigma: Scalar = eqx.field(converter=as_real)
    theta: Scalar = eqx.field(converter=as_real)

    ranges: ClassVar = {"sigma": Range(0, 1, closed_low=True), "theta": Range(-1)}

    def __check_init__(self) -> None:
        if not isinstance(self.sigma, jax.core.Tracer):
            Range(0 - self.sigma).check("PitmanYor", "theta", self.theta)

    def init_latent(self, counts: Counts, n: int) -> Latent:
        return ()

    def update_latent(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts, n: int
    ) -> tuple[Latent, Exhausted]:
        return latent, jnp.array(False)

    def _open(self, num_clusters: Int[Array, "*k"]) -> Float[Array, "*k"]:
        return self.theta + self.sigma * num_clusters.astype(self.sigma.dtype)

    def log_open(
        self, latent: Latent, num_clusters: Int[Array, "*k"], n: int
    ) -> Float[Array, "*k"]:
        return jnp.log(self._open(jnp.maximum(num_clusters, 1)))

    def log_join(self, latent: Latent, sizes: Int[Array, "*m"]) -> Float[Array, "*m"]:
        return jnp.log(sizes.astype(self.sigma.dtype) - self.sigma)

    def log_first_mass(self, latent: Latent, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        return -self.sigma * log_s - jnp.exp(log_s) - gammaln(1 - self.sigma)

    def draw_log_masses(
        self, key: PRNGKeyArray, latent: Latent, sizes: Int[Array, " slots"]
    ) -> tuple[Float[Array, " slots"], Exhausted]:
        return log_gamma(key, sizes.astype(self.sigma.dtype) - self.sigma), jnp.array(False)

    def draw_log_surplus(
        self, key: PRNGKeyArray, latent: Latent, log_occupied: Scalar, counts: Counts
    ) -> tuple[Scalar, Exhausted]:
        return log_gamma(key, self._open((counts > 0).sum(dtype=jnp.int32))), jnp.array(False)
