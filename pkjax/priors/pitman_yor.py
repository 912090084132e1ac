"""The Pitman-Yor process, and its two named edges."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._hyperpriors import bounds, describe, is_unknown
from pkjax.priors import measures
from pkjax.priors.base import (
    Counts,
    Exhausted,
    Latent,
    Masses,
    Prior,
    Scalar,
    count_clusters,
    hyperparameter,
    log_occupied_mass,
)
from pkjax.priors.gibbs import GibbsPrior
from pkjax.priors.special import log_beta_function, log_growth
from pkjax.priors.weights import PitmanYorWeights, WeightLaw
from pkjax.random.basic import log_gamma, split


class _TwoParameter(GibbsPrior):
    """h(t) = t^-θ.

    Given the latent U, the masses times U are Gamma(n_k - σ) and a new cluster weighs σ U^σ.
    Nothing else depends on U, so it is integrated out, which turns that weight into θ + Kσ.
    """

    theta: eqx.AbstractVar[Scalar]

    takes_traced_rows: ClassVar = True

    def _open(self, num_clusters: Int[Array, "*k"]) -> Float[Array, "*k"]:
        return self.theta + self.sigma * num_clusters.astype(self.dtype)

    def like_pitman_yor(self) -> tuple[Any, Any]:
        return self.sigma, self.theta

    def log_level(self, num_clusters: Int[Array, ""], n: int) -> Scalar:
        first, steps = self.theta + self.sigma, (num_clusters - 1).astype(self.dtype)
        opened = steps * jnp.log(first) + log_growth(self.sigma / first, steps)
        rows = jnp.asarray(n, self.dtype)
        return opened + jnp.log(self.theta + rows) + log_beta_function(self.theta + 1, rows)

    def log_joint_level(self, latent: Latent, num_clusters: Int[Array, ""], n: int) -> Scalar:
        return self.log_level(num_clusters, n)

    def init_latent(self, counts: Counts, n: int) -> Latent:
        return ()

    def draw_latent(self, key: PRNGKeyArray, counts: Counts, n: int) -> tuple[Latent, Exhausted]:
        return (), jnp.array(False)

    def update_latent(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts, n: int
    ) -> tuple[Latent, Exhausted]:
        return latent, jnp.array(False)

    def log_open(
        self, latent: Latent, num_clusters: Int[Array, "*k"], n: int
    ) -> Float[Array, "*k"]:
        return jnp.log(self._open(jnp.maximum(num_clusters, 1)))

    def draw_log_surplus(
        self, key: PRNGKeyArray, latent: Latent, log_occupied: Scalar, counts: Counts
    ) -> tuple[Scalar, Exhausted]:
        return log_gamma(key, self._open(count_clusters(counts))), jnp.array(False)

    def empty_atoms(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts
    ) -> tuple[Scalar, Scalar]:
        # c = σ U^σ is a gamma variate with this mean, and equals it to rounding as σ nears 0.
        mean = self._open(count_clusters(counts))
        shape = mean / jnp.maximum(self.sigma, mean * jnp.finfo(self.dtype).eps ** 2)
        return jnp.asarray(self.sigma), jnp.log(mean / shape) + log_gamma(key, shape)

    def weight_law(self) -> WeightLaw:
        return PitmanYorWeights(self)

    def log_tilt(self, log_t: Float[Array, "*t"]) -> Float[Array, "*t"]:
        return -self.theta * log_t

    def to_raw(
        self, key: PRNGKeyArray, latent: Latent, log_masses: Masses, counts: Counts, n: int
    ) -> tuple[Masses, Scalar, Exhausted]:
        rate_key, surplus_key = split(key)
        log_u = log_gamma(rate_key, self._open(count_clusters(counts)) / self.sigma) / self.sigma
        return log_masses - log_u, *self.measure().draw_log_total(surplus_key, log_u)

    def from_raw(
        self, key: PRNGKeyArray, log_masses: Masses, log_surplus: Scalar, counts: Counts, n: int
    ) -> tuple[Latent, Masses, Exhausted]:
        log_total = jnp.logaddexp(log_occupied_mass(log_masses, counts), log_surplus)
        log_u = log_gamma(key, jnp.asarray(n + self.theta)) - log_total
        return (), log_masses + log_u, jnp.array(False)

    def draw_logit_sticks(
        self, key: PRNGKeyArray, num: int
    ) -> tuple[Float[Array, " num"], Exhausted]:
        rest = self._open(jnp.arange(1, num + 1, dtype=jnp.int32))
        draws = log_gamma(key, jnp.stack([jnp.full_like(rest, 1 - self.sigma), rest]))
        return draws[0] - draws[1], jnp.array(False)


class PitmanYor(_TwoParameter):
    """The Pitman-Yor process, with discount 0 ≤ sigma < 1 and concentration theta > -sigma.

    The number of clusters grows like n^sigma. At sigma = 0 it is the Dirichlet process.

    Args:
        sigma: the discount σ. The larger it is, the more small clusters there are.
        theta: the concentration θ. The larger it is, the more clusters there are.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> pk.PitmanYor(0.3, 1)
        PitmanYor(sigma=0.3, theta=1.0)
    """

    sigma: Scalar = hyperparameter(0, 1, closed_low=True)
    theta: Scalar = hyperparameter(-1)

    def check_jointly(self) -> None:
        sigma, theta = bounds(self.sigma)[0], bounds(self.theta)[0]
        if isinstance(sigma, jax.core.Tracer) or isinstance(theta, jax.core.Tracer):
            return
        # A distribution never lands on the end of its support, which may be rounded to float32.
        touches = is_unknown(self.sigma) or is_unknown(self.theta)
        if not (np.float32(theta) >= -np.float32(sigma) if touches else theta > -sigma):
            raise ValueError(
                f"PitmanYor: theta must exceed -sigma, but theta is {describe(self.theta)} and "
                f"sigma is {describe(self.sigma)}. Keep theta above {0 - float(sigma):g}."
            )

    def floor(self, name: str) -> Scalar:
        if name == "theta":
            return -bounds(self.sigma)[0]
        return jnp.maximum(0.0, -bounds(self.theta)[0])

    def simplified(self) -> Prior:
        if is_unknown(self.sigma) or isinstance(self.sigma, jax.core.Tracer) or self.sigma > 0:
            return self
        return DirichletProcess(self.theta)


class NormalizedStable(_TwoParameter):  # type: ignore[misc]
    """The normalised stable process, 0 < sigma < 1: Pitman-Yor with theta = 0.

    Args:
        sigma: the discount σ. The larger it is, the more small clusters there are.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> pk.NormalizedStable(0.5)
        NormalizedStable(sigma=0.5)
    """

    sigma: Scalar = hyperparameter(0, 1)

    @property  # type: ignore[misc]
    def theta(self) -> Scalar:  # type: ignore[override]
        return np.zeros((), self.dtype)  # type: ignore[return-value]


class DirichletProcess(_TwoParameter):
    """The Dirichlet process, theta > 0: a normalised gamma process, or Pitman-Yor with sigma = 0.

    The number of clusters grows like theta log n.

    Args:
        theta: the concentration θ. The larger it is, the more clusters there are.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> pk.DirichletProcess(2)
        DirichletProcess(theta=2.0)
    """

    theta: Scalar = hyperparameter()

    @property  # type: ignore[misc]
    def sigma(self) -> Scalar:  # type: ignore[override]
        return np.zeros((), self.dtype)  # type: ignore[return-value]

    def measure(self) -> measures.Measure:
        return measures.Gamma(self.theta)  # type: ignore[call-arg]

    def log_tilt(self, log_t: Float[Array, "*t"]) -> Float[Array, "*t"]:
        return jnp.zeros_like(log_t)

    def to_raw(
        self, key: PRNGKeyArray, latent: Latent, log_masses: Masses, counts: Counts, n: int
    ) -> tuple[Masses, Scalar, Exhausted]:
        # The surplus on the masses' scale is Gamma(θ), and so is the raw total, independently.
        log_surplus, log_total = log_gamma(key, jnp.full(2, self.theta))
        shift = log_total - jnp.logaddexp(log_occupied_mass(log_masses, counts), log_surplus)
        return log_masses + shift, log_surplus + shift, jnp.array(False)
