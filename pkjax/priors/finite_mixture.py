"""Mixtures of finite mixtures (Miller and Harrison 2018)."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.nn import softplus
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._checks import as_count
from pkjax.priors.base import (
    Counts,
    Exhausted,
    Latent,
    Prior,
    Scalar,
    count_clusters,
    hyperparameter,
)
from pkjax.priors.gibbs import GibbsPrior
from pkjax.priors.quadrature import LogCurve, find_window
from pkjax.priors.special import log_beta_function
from pkjax.priors.weights import FiniteWeights, FixedWeights, WeightLaw
from pkjax.random.basic import log_gamma, split, uniform
from pkjax.random.numerics import log1mexp, log_rising
from pkjax.random.walk import walk

_REACHES = (5, 2, 1)  # of the latent's steps, in standard deviations
_MOST_EMPTY = 64  # components, in the sum for the mean surplus


class FiniteMixture(GibbsPrior):
    """M components with Dirichlet(gamma, ..., gamma) weights, where P(M) = p (1 - p)^(M - 1).

    Unlike the other priors, it does not expect ever more tiny clusters as the rows grow. It has
    no Lévy measure, so it takes the hybrid, marginal and collapsed samplers only.

    Args:
        gamma: the larger, the more alike the clusters' sizes.
        p: one over the mean number of components.
        components: M itself, if it is known. A component may be left with no rows.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> pk.FiniteMixture(components=3)
        FiniteMixture(gamma=4.0, p=0.3, components=3)
    """

    # It is of Gibbs type, with σ = -γ. If M is unknown, the latent is log U. The masses are scaled
    # by 1 + U, and the empty components are negative binomial, with ratio (1 - p) (1 + U)^-γ.

    gamma: Scalar = hyperparameter(default=4.0)
    p: Scalar = hyperparameter(0, 1, default=0.3)
    components: int | None = eqx.field(
        static=True,
        default=None,
        kw_only=True,
        converter=lambda value: None if value is None else as_count("components", value),
    )

    takes_traced_rows: ClassVar = True
    measure = Prior.measure

    @property  # type: ignore[misc]
    def sigma(self) -> Scalar:  # type: ignore[override]
        return -self.gamma

    @property
    def most_clusters(self) -> int | None:
        return self.components

    @property
    def shuns_small_clusters(self) -> bool:
        return True

    @property
    def surplus_may_vanish(self) -> bool:
        return not self.components

    def mean_surplus(
        self, num_clusters: np.ndarray, n: Any, values: dict[str, np.ndarray]
    ) -> np.ndarray:
        from scipy import special

        given = num_clusters, n, values.get("gamma", self.gamma), values.get("p", self.p)
        cases = np.stack(np.broadcast_arrays(*given), -1).astype(float)
        distinct, places = np.unique(cases.reshape(-1, 4), axis=0, return_inverse=True)
        (k, n, gamma, p), empty = distinct.T[..., None], np.arange(_MOST_EMPTY)
        m = k + empty
        log_terms = empty * np.log1p(-p) + special.gammaln(m + 1) - special.gammaln(empty + 1)
        chances = special.softmax(log_terms + special.betaln(gamma * m, n), 1)
        means = (chances * gamma * empty / (gamma * m + n)).sum(1)
        is_whole = chances[:, -1] <= 1e-9 * means
        return np.where(is_whole, means, np.nan)[places].reshape(cases.shape[:-1])

    def _log_blocks(self, counts: Counts) -> Scalar:
        sizes = jnp.maximum(counts, 1).astype(self.dtype)
        return jnp.where(
            counts > 0, log_rising(sizes, self.gamma) - gammaln(1 + self.gamma), 0
        ).sum()

    def _minus_log_ratio(self, log_u: Array) -> Array:
        return self.gamma * softplus(log_u) - jnp.log1p(-self.p)

    def log_joint_level(self, latent: Latent, num_clusters: Int[Array, ""], n: int) -> Array:
        if self.components:
            return self.log_level(num_clusters, n)
        k, decay = num_clusters.astype(self.dtype), self._minus_log_ratio(latent)
        opened = k * (jnp.log(self.gamma) - decay) + gammaln(k + 1) - (k + 1) * log1mexp(decay)
        return opened + jnp.log(self.p) - jnp.log1p(-self.p) - n * softplus(-latent)

    def _curve(self, num_clusters: Int[Array, ""], n: int) -> LogCurve:
        return partial(self.log_joint_level, num_clusters=num_clusters, n=n)

    def log_level(self, num_clusters: Int[Array, ""], n: int) -> Scalar:
        if not self.components:
            curve = self._curve(num_clusters, n)
            return find_window(curve, self.dtype).log_integral(curve)
        k = jnp.minimum(num_clusters, self.components).astype(self.dtype)
        opened = k * jnp.log(self.gamma) + log_rising(self.components - k + 1, k)
        assigned = log_beta_function(self.gamma * self.components, jnp.asarray(n, self.dtype))
        return jnp.where(num_clusters <= self.components, opened + assigned, -jnp.inf)

    def init_latent(self, counts: Counts, n: int) -> Latent:
        if self.components:
            return ()
        return jnp.log(n / (self.gamma * count_clusters(counts).astype(self.dtype)))

    def draw_latent(self, key: PRNGKeyArray, counts: Counts, n: int) -> tuple[Latent, Exhausted]:
        if self.components:
            return (), jnp.array(False)
        curve = self._curve(count_clusters(counts), n)
        return find_window(curve, self.dtype).draw(key, curve), jnp.array(False)

    def update_latent(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts, n: int
    ) -> tuple[Latent, Exhausted]:
        if self.components:
            return latent, jnp.array(False)
        k = count_clusters(counts)
        shape = self.gamma * k.astype(self.dtype)
        reaches = jnp.array(_REACHES, self.dtype) * jnp.sqrt((1 + shape) / shape**2 + 1 / n)
        return walk(key, self._curve(k, n), latent, reaches)

    def log_open(
        self, latent: Latent, num_clusters: Int[Array, "*k"], n: int
    ) -> Float[Array, "*k"]:
        k = num_clusters.astype(self.dtype)
        if self.components:
            return jnp.log(self.gamma * jnp.maximum(self.components - k, 0))
        decay = self._minus_log_ratio(latent)
        return jnp.log(self.gamma * (k + 1)) - decay - log1mexp(decay)

    def draw_log_surplus(
        self, key: PRNGKeyArray, latent: Latent, log_occupied: Scalar, counts: Counts
    ) -> tuple[Scalar, Exhausted]:
        count_key, mass_key = split(key)
        empty = self._draw_empty(count_key, latent, counts)
        return self._log_mass_of(mass_key, empty), jnp.array(False)

    def _draw_empty(self, key: PRNGKeyArray, latent: Latent, counts: Counts) -> Scalar:
        """The number of components with no rows. If M is unknown, a sum of K + 1 geometrics."""
        if self.components:
            return (self.components - count_clusters(counts)).astype(self.dtype)
        waits = -jnp.log(uniform(key, (len(counts) + 1,), self.dtype))
        runs = jnp.floor(waits / self._minus_log_ratio(latent))
        return jnp.where(jnp.append(counts > 0, True), runs, 0).sum()

    def weight_law(self) -> WeightLaw:
        return FixedWeights(self) if self.components else FiniteWeights(self)

    def draw_logit_sticks(
        self, key: PRNGKeyArray, num: int
    ) -> tuple[Float[Array, " num"], Exhausted]:
        count_key, own_key, rest_key = split(key, 3)
        wait = jnp.log(uniform(count_key, (), self.dtype)) / jnp.log1p(-self.p)
        later = (self.components or 1 + jnp.floor(wait)) - jnp.arange(1, num + 1, dtype=self.dtype)
        log_own = log_gamma(own_key, jnp.full(num, 1 + self.gamma, self.dtype))
        return log_own - self._log_mass_of(rest_key, later), jnp.array(False)

    def _log_mass_of(self, key: PRNGKeyArray, components: Array) -> Array:
        log_mass = log_gamma(key, self.gamma * jnp.maximum(components, 1))
        return jnp.where(components > 0, log_mass, -jnp.inf)
