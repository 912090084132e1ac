"""The prior that normalises a completely random measure, for any Lévy measure."""

import math
from abc import abstractmethod
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._backend.unrolling import cumsum
from pkjax.priors.base import Counts, Exhausted, Latent, Masses, Prior, Scalar, log_occupied_mass
from pkjax.priors.measures import Measure
from pkjax.priors.quadrature import LogCurve, find_window
from pkjax.priors.special import logit_sticks
from pkjax.priors.weights import LevyWeights, WeightLaw
from pkjax.random.basic import log_gamma, split, uniform
from pkjax.random.walk import walk

_REACHES = (6, 3, 1)  # of the latent's steps, in standard deviations
_FARTHEST = 20.0  # asinh of the largest log u that a bisection considers


class LevyPrior(Prior):
    """A normalised random measure (James, Lijoi and Prünster 2009). Subclass it to add one.

    Declare the fields with `hyperparameter`, and write the five abstract methods, which describe
    the Lévy measure ρ under an exponential tilt e^(-us). Each takes log u, since u may overflow.
    `examples/levy_measure.py` does so. The latent is the log of U = Gamma(n) / T, and the masses
    are scaled by U.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.
    """

    @abstractmethod
    def log_intensity(self, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        """log s ρ(s).

        Args:
            log_s: the logs of some masses.

        Returns:
            An array in the shape of `log_s`.
        """

    @abstractmethod
    def laplace_exponent(self, log_u: Scalar) -> Scalar:
        """∫ (1 - e^(-us)) ρ(s) ds, which must grow without bound.

        Args:
            log_u: the log of the tilt u.

        Returns:
            One number.
        """

    @abstractmethod
    def log_moment(self, log_u: Scalar, sizes: Float[Array, "*m"]) -> Float[Array, "*m"]:
        """log ∫ (us)^m e^(-us) ρ(s) ds / Γ(m), for each m in `sizes`.

        Args:
            log_u: the log of the tilt u.
            sizes: the clusters' sizes.

        Returns:
            An array in the shape of `sizes`.
        """

    @abstractmethod
    def draw_tilted_masses(
        self, key: PRNGKeyArray, log_u: Scalar, sizes: Float[Array, " slots"]
    ) -> tuple[Masses, Exhausted]:
        """The log of an s ∝ s^m e^(-us) ρ(s) for each m in `sizes`.

        Args:
            key: a JAX random key.
            log_u: the log of the tilt u.
            sizes: the clusters' sizes.

        Returns:
            The log masses, and a flag that is true if a bounded loop gave up.
        """

    @abstractmethod
    def draw_tilted_total(self, key: PRNGKeyArray, log_u: Scalar) -> tuple[Scalar, Exhausted]:
        """The log of the total mass of a random measure with intensity e^(-us) ρ(s).

        Args:
            key: a JAX random key.
            log_u: the log of the tilt u.

        Returns:
            The log total, and a flag that is true if a bounded loop gave up.
        """

    def measure(self) -> Measure:
        raise ValueError(
            f"{type(self).__name__} gives no density for its total mass, which the paper's "
            'samplers need. Use sampler="hybrid" or "marginal", or define `measure`.'
        )

    def log_u(self, latent: Latent) -> Scalar:
        """log U. A subclass may add a constant, to free U from a hyperparameter that scales it."""
        return latent

    def log_relative_joint(self, latent: Latent, counts: Counts, n: int) -> Scalar:
        log_u = self.log_u(latent)
        moments = self.log_moment(log_u, jnp.maximum(counts, 1).astype(self.dtype))
        return jnp.where(counts > 0, moments, 0).sum() - self.laplace_exponent(log_u)

    def latent_curve(self, counts: Counts, n: int) -> LogCurve:
        return jax.vmap(partial(self.log_relative_joint, counts=counts, n=n))

    def log_relative_eppf(self, counts: Counts, n: int) -> Scalar:
        curve = self.latent_curve(counts, n)
        return find_window(curve, self.dtype).log_integral(curve)

    def init_latent(self, counts: Counts, n: int) -> Latent:
        return find_window(self.latent_curve(counts, n), self.dtype).mode

    def draw_latent(self, key: PRNGKeyArray, counts: Counts, n: int) -> tuple[Latent, Exhausted]:
        curve = self.latent_curve(counts, n)
        return find_window(curve, self.dtype).draw(key, curve), jnp.array(False)

    def update_latent(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts, n: int
    ) -> tuple[Latent, Exhausted]:
        # U is roughly gamma, and its shape the Laplace exponent's slope in log u.
        log_n = jnp.log(n) if isinstance(n, jax.Array) else math.log(n)
        slope = jnp.exp(self.log_moment(*jnp.array([log_n, 1], self.dtype)))
        reaches = jnp.array(_REACHES, self.dtype) * jnp.sqrt(1 + slope) / slope
        return walk(key, partial(self.log_relative_joint, counts=counts, n=n), latent, reaches)

    def log_open(
        self, latent: Latent, num_clusters: Int[Array, "*k"], n: int
    ) -> Float[Array, "*k"]:
        log_open = self.log_moment(self.log_u(latent), jnp.ones((), self.dtype))
        return jnp.full(jnp.shape(num_clusters), log_open)

    def log_join(self, latent: Latent, sizes: Int[Array, "*m"]) -> Float[Array, "*m"]:
        m = sizes.astype(self.dtype)
        before, after = self.log_moment(self.log_u(latent), jnp.stack([m, m + 1]))
        return jnp.log(m) + (after - before)

    def log_first_mass(self, latent: Latent, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        log_intensity = self.log_intensity(log_s - self.log_u(latent))
        return log_intensity - self.log_open(latent, jnp.int32(0), 1)

    def draw_log_masses(
        self, key: PRNGKeyArray, latent: Latent, sizes: Int[Array, " slots"]
    ) -> tuple[Masses, Exhausted]:
        log_u = self.log_u(latent)
        log_masses, exhausted = self.draw_tilted_masses(key, log_u, sizes.astype(self.dtype))
        return log_masses + log_u, exhausted

    def draw_log_surplus(
        self, key: PRNGKeyArray, latent: Latent, log_occupied: Scalar, counts: Counts
    ) -> tuple[Scalar, Exhausted]:
        log_surplus, exhausted = self.draw_tilted_total(key, self.log_u(latent))
        return log_surplus + self.log_u(latent), exhausted

    def to_raw(
        self, key: PRNGKeyArray, latent: Latent, log_masses: Masses, counts: Counts, n: int
    ) -> tuple[Masses, Scalar, Exhausted]:
        return log_masses - self.log_u(latent), *self.draw_tilted_total(key, self.log_u(latent))

    def from_raw(
        self, key: PRNGKeyArray, log_masses: Masses, log_surplus: Scalar, counts: Counts, n: int
    ) -> tuple[Latent, Masses, Exhausted]:
        log_total = jnp.logaddexp(log_occupied_mass(log_masses, counts), log_surplus)
        log_u = log_gamma(key, jnp.asarray(n, self.dtype)) - log_total
        return log_u - self.log_u(jnp.zeros_like(log_u)), log_masses + log_u, jnp.array(False)

    def draw_logit_sticks(
        self, key: PRNGKeyArray, num: int
    ) -> tuple[Float[Array, " num"], Exhausted]:
        log_masses, log_rest, exhausted = self.draw_atoms(key, num)
        return logit_sticks(log_masses, log_rest), exhausted

    def weight_law(self) -> WeightLaw:
        return LevyWeights(self)

    def draw_atoms(
        self, key: PRNGKeyArray, num: int, after: Scalar | float = 0.0
    ) -> tuple[Float[Array, " num"], Scalar, Exhausted]:
        """The first raw masses in size-biased order, and the total of the rest.

        Args:
            key: a JAX random key.
            num: how many masses.
            after: the Laplace exponent at the u by which the measure is tilted.

        Returns:
            The log masses, the log total, and a flag that is true if a bounded loop gave up.
        """
        return self.draw_timed_atoms(key, num, after)[1:]

    def draw_timed_atoms(
        self, key: PRNGKeyArray, num: int, after: Scalar | float
    ) -> tuple[Float[Array, " num"], Float[Array, " num"], Scalar, Exhausted]:
        """`draw_atoms`, led by the log of the u at which each is found."""
        # Give each atom an exponential clock whose rate is its mass. They ring in size-biased
        # order, at unit rate in the Laplace exponent, and those still silent at u are tilted by u.
        time_key, mass_key, rest_key = split(key, 3)
        exponents = after + cumsum(-jnp.log(uniform(time_key, (num,), self.dtype)))
        log_u = jax.vmap(self._invert_exponent)(exponents)
        draw = partial(self.draw_tilted_masses, sizes=jnp.ones(1, self.dtype))
        log_masses, exhausted = jax.vmap(draw)(split(mass_key, num), log_u)
        log_rest, rest_exhausted = self.draw_tilted_total(rest_key, log_u[-1])
        return log_u, log_masses[:, 0], log_rest, exhausted.any() | rest_exhausted

    def _invert_exponent(self, exponent: Scalar) -> Scalar:
        def halve(_: int, search: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            point, step = search
            below = self.laplace_exponent(jnp.sinh(point)) < exponent
            return point + jnp.where(below, step, -step), step / 2

        start = jnp.zeros_like(exponent), jnp.full_like(exponent, _FARTHEST / 2)
        return jnp.sinh(lax.fori_loop(0, jnp.finfo(self.dtype).nmant + 3, halve, start)[0])
