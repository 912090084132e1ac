"""The law of a prior's normalised weights, on which the weights of groups are centred.

An ungrouped sweep integrates the total mass out. A group's weights depend on it, so a grouped
sweep holds the surplus, breaks new clusters off it, and splits a weight with the rest unchanged.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid, logsumexp
from jax.scipy.special import gammaln, logit
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax.priors.special import log_beta_function, logit_sticks
from pkjax.random.basic import log_gamma, split, uniform
from pkjax.random.numerics import log_rising

Scalar = Float[Array, ""]
Slots = Float[Array, " slots"]
Counts = Int[Array, " slots"]
Flag = Bool[Array, ""]

_FREED_LOGIT = (-2.0, 1.5)  # the centre and scale of a merge's guess at the share that it frees


class Surplus(NamedTuple):
    """The weight of the atoms that no row holds, and one more number on which the law depends."""

    log_weight: Scalar
    scale: Scalar


class Weights(NamedTuple):
    """A draw of all the weights.

    Attributes:
        sticks: the surplus's first atoms in size-biased order, as logits of what is then left.
    """

    log_occupied: Slots
    surplus: Surplus
    sticks: Slots
    exhausted: Flag


class Jump(NamedTuple):
    """The weights at both ends of a split or a merge.

    Attributes:
        log_sum: of the two parts.
        surplus: the `Surplus` after the jump, or `None` where the state holds none.
        log_ratio: of the split state to the merged, as a density in the logit of the first's share.
    """

    log_whole: Scalar
    log_parts: Float[Array, " 2"]
    log_sum: Scalar
    surplus: Any
    log_ratio: Scalar


class WeightLaw(ABC):
    """What a grouped sweep asks of a prior. The number of things partitioned may be traced."""

    def __init__(self, prior: Any) -> None:
        self.prior = prior

    def draw(self, key: PRNGKeyArray, latent: Any, counts: Counts, n: Scalar) -> Weights:
        """The weights given a partition and the prior's latent."""
        mass_key, rest_key = split(key)
        log_masses, lost = self.prior.draw_log_masses(mass_key, latent, jnp.maximum(counts, 1))
        log_masses, surplus, sticks, exhausted = self._rest(rest_key, latent, log_masses, counts, n)
        log_total = jnp.logaddexp(logsumexp(log_masses, where=counts > 0), surplus.log_weight)
        surplus = Surplus(surplus.log_weight - log_total, self._scale(surplus.scale, log_total))
        return Weights(log_masses - log_total, surplus, sticks, lost | exhausted)

    def jump(
        self,
        key: PRNGKeyArray,
        merging: Flag,
        clusters: Int[Array, ""],
        log_total: Scalar,
        share_logit: Scalar,
        surplus: Surplus,
    ) -> Jump:
        """Between one cluster and two, whose weight is now exp(`log_total`).

        `clusters` counts the two as one.
        """
        log_parts = log_total + _log_shares(share_logit)
        log_ratio = self._log_split(clusters.astype(log_total.dtype), log_parts, log_total, surplus)
        return Jump(log_total, log_parts, log_total, surplus, log_ratio)

    @abstractmethod
    def _rest(
        self, key: PRNGKeyArray, latent: Any, log_masses: Slots, counts: Counts, n: Scalar
    ) -> Weights:
        """`draw` before it is normalised, from masses on the prior's own scale."""

    @abstractmethod
    def _log_split(
        self, clusters: Scalar, log_parts: Array, log_whole: Scalar, surplus: Surplus
    ) -> Scalar:
        """A `Jump`'s log ratio."""

    def _scale(self, scale: Scalar, log_total: Scalar) -> Scalar:
        return scale


class MeasureWeights(WeightLaw):
    """For a prior with a measure. The scale is the log of the total raw mass."""

    def _rest(
        self, key: PRNGKeyArray, latent: Any, log_masses: Slots, counts: Counts, n: Scalar
    ) -> Weights:
        def break_off(log_left: Scalar, key: PRNGKeyArray) -> tuple[Scalar, tuple]:
            log_mass, log_rest, exhausted = self.prior.measure().break_off(key, log_left)
            return log_rest, (log_mass - log_rest, exhausted)

        keys = split(key, 1 + len(counts))
        log_masses, log_surplus, lost = self.prior.to_raw(keys[0], latent, log_masses, counts, n)
        sticks, exhausted = lax.scan(break_off, log_surplus, keys[1:])[1]
        return Weights(log_masses, Surplus(log_surplus, n), sticks, lost | exhausted.any())

    def _scale(self, scale: Scalar, log_total: Scalar) -> Scalar:
        return log_total

    def _log_split(
        self, clusters: Scalar, log_parts: Array, log_whole: Scalar, surplus: Surplus
    ) -> Scalar:
        first, second, whole = self._log_intensity(jnp.append(log_parts, log_whole) + surplus.scale)
        return first + second - whole

    def _log_intensity(self, log_s: Array) -> Array:
        return self.prior.measure().log_intensity(log_s)


class LevyWeights(MeasureWeights):
    """For a `LevyPrior`, which need not know the density of its total mass."""

    def _rest(
        self, key: PRNGKeyArray, latent: Any, log_masses: Slots, counts: Counts, n: Scalar
    ) -> Weights:
        log_u = self.prior.log_u(latent)
        after = self.prior.laplace_exponent(log_u)
        log_atoms, log_rest, exhausted = self.prior.draw_atoms(key, len(counts), after)
        surplus = Surplus(jnp.logaddexp(logsumexp(log_atoms), log_rest), n)
        return Weights(log_masses - log_u, surplus, logit_sticks(log_atoms, log_rest), exhausted)

    def _log_intensity(self, log_s: Array) -> Array:
        return self.prior.log_intensity(log_s)


class PitmanYorWeights(WeightLaw):
    """In closed form, with no use for a scale."""

    def _rest(
        self, key: PRNGKeyArray, latent: Any, log_masses: Slots, counts: Counts, n: Scalar
    ) -> Weights:
        sigma, before = self.prior.sigma, _clusters_before(counts, n)
        later = self.prior.theta + sigma * before
        own, rest = log_gamma(key, jnp.stack([jnp.full_like(later, 1 - sigma), later]))
        return Weights(log_masses, Surplus(rest[0], n), (own - rest)[1:], jnp.array(False))

    def _log_split(
        self, clusters: Scalar, log_parts: Array, log_whole: Scalar, surplus: Surplus
    ) -> Scalar:
        sigma = jnp.asarray(self.prior.sigma)
        spare = self.prior.theta + sigma * clusters
        opened = jnp.log(spare) - log_rising(spare, sigma) - gammaln(1 - sigma)
        return opened + sigma * (surplus.log_weight + log_whole - log_parts.sum())


class FiniteWeights(WeightLaw):
    """For a finite mixture. The scale is the number of components, to which a split adds one."""

    def _rest(
        self, key: PRNGKeyArray, latent: Any, log_masses: Slots, counts: Counts, n: Scalar
    ) -> Weights:
        count_key, mass_key = split(key)
        gamma, before = self.prior.gamma, _clusters_before(counts, n)
        components = before[0] + self.prior._draw_empty(count_key, latent, counts)
        later = components - before
        shapes = jnp.stack([jnp.full_like(later, 1 + gamma), gamma * jnp.maximum(later, 1)])
        own, rest = log_gamma(mass_key, shapes)
        rest = jnp.where(later > 0, rest, -jnp.inf)
        return Weights(log_masses, Surplus(rest[0], components), (own - rest)[1:], jnp.array(False))

    def jump(
        self,
        key: PRNGKeyArray,
        merging: Flag,
        clusters: Int[Array, ""],
        log_total: Scalar,
        share_logit: Scalar,
        surplus: Surplus,
    ) -> Jump:
        merged = surplus._replace(scale=surplus.scale - merging)
        jump = super().jump(key, merging, clusters, log_total, share_logit, merged)
        return jump._replace(surplus=surplus._replace(scale=merged.scale + ~merging))

    def _log_split(
        self, clusters: Scalar, log_parts: Array, log_whole: Scalar, surplus: Surplus
    ) -> Scalar:
        gamma, components = self.prior.gamma, surplus.scale
        opened = jnp.log1p(-self.prior.p) + jnp.log1p(components)
        opened -= log_beta_function(gamma * components, jnp.asarray(gamma))
        return opened + gamma * (log_parts.sum() - log_whole)


class FixedWeights(FiniteWeights):
    """For a known number of components. A split fills an empty one, and shares in its weight."""

    def jump(
        self,
        key: PRNGKeyArray,
        merging: Flag,
        clusters: Int[Array, ""],
        log_total: Scalar,
        share_logit: Scalar,
        surplus: Surplus,
    ) -> Jump:
        gamma, (centre, spread) = self.prior.gamma, _FREED_LOGIT
        empty_key, guess_key = split(key)
        empty = surplus.scale - clusters.astype(log_total.dtype)
        own, others = log_gamma(
            empty_key, gamma * jnp.maximum(jnp.stack([0 * empty, empty - 1]), 1)
        )
        taken, left = surplus.log_weight + _log_shares(jnp.where(empty > 1, own - others, jnp.inf))
        guess = centre + spread * logit(uniform(guess_key, (), log_total.dtype))
        log_empty, log_whole = jnp.where(
            merging, log_total + _log_shares(guess), jnp.stack([taken, log_total])
        )
        log_sum = jnp.where(merging, log_total, jnp.logaddexp(log_empty, log_whole))
        log_parts = log_sum + _log_shares(share_logit)
        log_guess = _log_shares((log_empty - log_whole - centre) / spread).sum() - jnp.log(spread)
        log_ratio = jnp.log(empty) + gamma * (log_parts.sum() - log_empty - log_whole) + log_guess
        log_surplus = jnp.where(merging, jnp.logaddexp(surplus.log_weight, log_empty), left)
        log_ratio = jnp.where(empty > 0, log_ratio, -jnp.inf)
        return Jump(log_whole, log_parts, log_sum, Surplus(log_surplus, surplus.scale), log_ratio)


def _log_shares(share_logit: Scalar) -> Float[Array, " 2"]:
    return log_sigmoid(jnp.stack([share_logit, -share_logit]))


def _clusters_before(counts: Counts, like: Scalar) -> Float[Array, " slots+1"]:
    """The clusters that there are, and that there would be after each further atom."""
    return ((counts > 0).sum() + jnp.arange(len(counts) + 1)).astype(like.dtype)
