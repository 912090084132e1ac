"""What the priors built on the stable Lévy measure share."""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax.priors import measures
from pkjax.priors.base import Counts, Exhausted, Latent, Masses, Prior, Scalar, count_clusters
from pkjax.random.basic import log_gamma
from pkjax.random.numerics import log_rising
from pkjax.random.overrelaxation import overrelax_log_gamma


class GibbsPrior(Prior):
    """A prior of Gibbs type (Gnedin and Pitman 2006), whose partitions have probability

        V(n, K) ∏ Γ(n_k - σ) / Γ(1 - σ).

    The masses are scaled to be Gamma(n_k - σ). Its members differ only in V.
    """

    sigma: eqx.AbstractVar[Scalar]

    @abstractmethod
    def log_level(self, num_clusters: Int[Array, ""], n: int) -> Scalar:
        """log Γ(n) V(n, K)."""

    @abstractmethod
    def log_joint_level(self, latent: Latent, num_clusters: Int[Array, ""], n: int) -> Array:
        """`log_level` plus the log density of the latent, or of each of several, given K."""

    def log_relative_eppf(self, counts: Counts, n: int) -> Scalar:
        return self.log_level(count_clusters(counts), n) + self._log_blocks(counts)

    def log_relative_joint(self, latent: Latent, counts: Counts, n: int) -> Scalar:
        return self.log_joint_level(latent, count_clusters(counts), n) + self._log_blocks(counts)

    def _log_blocks(self, counts: Counts) -> Scalar:
        sizes = jnp.maximum(counts, 1).astype(self.dtype)
        terms = log_rising(sizes - self.sigma, self.sigma) + gammaln(1 - self.sigma)
        return -jnp.where(counts > 0, terms, 0).sum()

    def log_join(self, latent: Latent, sizes: Int[Array, "*m"]) -> Float[Array, "*m"]:
        return jnp.log(sizes.astype(self.dtype) - self.sigma)

    def log_first_mass(self, latent: Latent, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        # -log Γ(1 - σ), by a way that fuses. `gammaln` is a call to a library.
        constant = log_rising(jnp.minimum(1 - self.sigma, 1), jnp.abs(self.sigma))
        return jnp.sign(self.sigma) * constant - self.sigma * log_s

    def draw_log_masses(
        self, key: PRNGKeyArray, latent: Latent, sizes: Int[Array, " slots"]
    ) -> tuple[Masses, Exhausted]:
        return log_gamma(key, sizes.astype(self.dtype) - self.sigma), jnp.array(False)

    def move_log_masses(
        self, key: PRNGKeyArray, latent: Latent, log_masses: Masses, counts: Counts
    ) -> tuple[Masses, Exhausted]:
        # The scaled masses do not depend on the latent, so the old ones are still valid.
        shapes = jnp.maximum(counts, 1).astype(self.dtype) - self.sigma
        moved = overrelax_log_gamma(key, shapes, log_masses, counts > 0, least=1 - self.sigma)
        return moved, jnp.array(False)

    def measure(self) -> measures.Measure:
        return measures.Stable(self.sigma)
