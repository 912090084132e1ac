"""The stable Poisson-Kingman process, with any tilt."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import log_sigmoid, sigmoid, softplus
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._hyperpriors import bounds
from pkjax.priors.base import (
    Counts,
    Exhausted,
    Masses,
    Scalar,
    count_clusters,
    hyperparameter,
    log_occupied_mass,
)
from pkjax.priors.gibbs import GibbsPrior
from pkjax.priors.quadrature import LogCurve, Window, find_window
from pkjax.priors.wright import TotalMass
from pkjax.random.basic import log_gamma, split
from pkjax.random.kanter import angle_given_total, log_least_a, rise
from pkjax.random.numerics import log_rising
from pkjax.random.slice import slice_step

_HALVINGS = 24
_FAR_LOG_T = np.array([1e4, 2e4])

# What each slice step moves: log T, log S/V or the angle; and whether T follows, so as to hold V
# or Kanter's exponential E = A(Z) V^-α still. A weak tilt leaves E, S/V and Z nearly independent,
# and a strong one pins T, so both sets of axes are needed.
_STEPS = np.array(
    [
        [1, 0, 0, 0, 0],
        [0, 1, 0, 1, 0],
        [0, 0, 1, 0, 1],
        [0, 1, 0, 0, 0],
        [0, 0, 1, 0, 0],
    ]
)


class Totals(NamedTuple):
    """The occupied mass S, the surplus V and Kanter's angle Z, on axes that mix well."""

    log_total: Scalar  # log(S + V)
    log_odds: Scalar  # log S/V
    angle: Scalar  # logit Z/π


class StablePK(GibbsPrior):
    """The sigma-stable Poisson-Kingman process whose total mass t is tilted by h(t).

    `log_h` maps an array of log t to log h, up to a constant, in JAX. The stable density times h
    must be integrable. These are all the Gibbs-type priors with 0 < sigma < 1 (Pitman 2003).
    Quadratures assume that h is smooth on an interval, and zero outside it.

    Args:
        sigma: the discount σ. The larger it is, the more small clusters there are.
        log_h: the function from log t to log h(t).

    Raises:
        ValueError: if sigma is out of range, or `log_h` is not a usable tilt.

    Examples:
        >>> import pkjax as pk
        >>> def lognormal(log_t):
        ...     return -0.5 * (log_t - 1) ** 2
        >>> pk.StablePK(0.6, lognormal)
        StablePK(sigma=0.6, log_h=lognormal)
    """

    sigma: Scalar = hyperparameter(0, 1)
    log_h: Callable[[Any], Any] = eqx.field(static=True)  # type: ignore[misc]

    latent_pins_hyperparameters: ClassVar[bool] = True

    def like_pitman_yor(self) -> tuple[Any, Any]:
        return self.sigma, 0.0  # for want of knowing the tilt

    def check_jointly(self) -> None:
        if not callable(self.log_h):
            raise ValueError(
                f"StablePK: log_h must be a function of log t, such as "
                f"`lambda log_t: -2 * log_t`, but is {self.log_h!r}."
            )
        with np.errstate(all="ignore"):
            far, sigma = self.log_h(_FAR_LOG_T), bounds(self.sigma)[0]
        if isinstance(far, jax.core.Tracer) or isinstance(sigma, jax.core.Tracer):
            return
        far = np.broadcast_to(far, _FAR_LOG_T.shape)
        if np.isfinite(far).all() and 0 < far[1] - far[0] >= sigma * np.diff(_FAR_LOG_T)[0]:
            raise ValueError(
                f"StablePK: h must grow more slowly than t^sigma = t^{float(sigma):g}, or the "
                "total mass has no law. Note that log_h takes log t and returns log h."
            )

    def log_tilt(self, log_t: Float[Array, "*t"]) -> Float[Array, "*t"]:
        return jnp.broadcast_to(jnp.asarray(self.log_h(log_t), log_t.dtype), log_t.shape)

    # The law of the partition: the normalised stable's, times E[h(T) | K] / E[h(T)] under that.

    def _total_mass(
        self, num_clusters: Int[Array, ""] | int, n: int
    ) -> tuple[TotalMass, Window, LogCurve]:
        """The untilted law of T given K; and the window and density of the tilted one."""
        law = TotalMass(self.sigma, jnp.asarray(num_clusters, self.dtype), n)

        def tilted(curve: LogCurve) -> LogCurve:
            return lambda log_y: curve(log_y) + self.log_tilt(law.log_total(log_y))

        window = find_window(tilted(law.log_guide), self.dtype)
        return law, self._within_support(law, window), tilted(law.log_density)

    def _within_support(self, law: TotalMass, window: Window) -> Window:
        """The window with its ends drawn in to where h drops to zero, if it does."""

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            inside = self.log_tilt(middle) > -jnp.inf
            return jnp.where(inside, middle, bracket[0]), jnp.where(inside, bracket[1], middle)

        ends = jnp.stack([window.low, window.high])
        centre, outer = lax.stop_gradient((law.log_total(window.mode), law.log_total(ends)))
        edges = lax.fori_loop(0, _HALVINGS, halve, (jnp.full(2, centre), outer))[0]
        # An edge is fixed in t, so in y it moves with σ, which the gradient must see.
        low, high = jnp.where(self.log_tilt(outer) > -jnp.inf, ends, law.name(edges))
        return window._replace(low=low, high=high)

    def _log_mean_tilt(self, num_clusters: Int[Array, ""] | int, n: int) -> Scalar:
        _, window, curve = self._total_mass(num_clusters, n)
        return window.log_integral(curve)

    def _draw_total(self, key: PRNGKeyArray, num_clusters: Int[Array, ""] | int, n: int) -> Scalar:
        law, window, curve = self._total_mass(num_clusters, n)
        return law.log_total(window.draw(key, curve))

    def log_level(self, num_clusters: Int[Array, ""], n: int) -> Scalar:
        k = num_clusters.astype(self.dtype)
        untilted = (k - 1) * jnp.log(self.sigma) + gammaln(k)
        return untilted + self._log_mean_tilt(num_clusters, n) - self._log_mean_tilt(1, 1)

    def log_joint_level(self, latent: Totals, num_clusters: Int[Array, ""], n: int) -> Scalar:
        sigma, k = self.sigma, num_clusters.astype(self.dtype)
        constant = (k + 1) * jnp.log(sigma) - jnp.log1p(-sigma) - self._log_mean_tilt(1, 1)
        rising = log_rising(TotalMass(sigma, k, n).shape, k * sigma)
        return constant + rising + self._log_latent(latent, k, n)

    def _log_latent(self, latent: Totals, k: Scalar, n: int) -> Scalar:
        """The terms of the joint density that hold the latent."""
        sigma, (log_t, log_odds, angle) = self.sigma, latent
        log_e = log_least_a(sigma, log_t - softplus(log_odds)) + self._rise(angle)
        occupied = TotalMass(sigma, k, n).shape * log_sigmoid(log_odds) - k * sigma * log_t
        kanter = log_e - jnp.exp(log_e) + log_sigmoid(angle) + log_sigmoid(-angle)
        return occupied + kanter + self.log_tilt(log_t)

    def _rise(self, angle: Scalar) -> Scalar:
        return rise(self.sigma, sigmoid(angle), sigmoid(-angle))

    def _draw_angle(self, key: PRNGKeyArray, log_surplus: Scalar) -> tuple[Scalar, Exhausted]:
        angle, exhausted = angle_given_total(key, self.sigma, log_surplus)
        return jnp.log(angle.t / angle.gap), exhausted

    # The latent.

    def init_latent(self, counts: Counts, n: int) -> Totals:
        law, window, _ = self._total_mass(count_clusters(counts), n)
        log_odds = jnp.log(law.shape / self.sigma) - window.mode
        angle = -softplus(jnp.log(self.sigma * (1 - self.sigma)) + window.mode) / 2 - 1
        return Totals(law.log_total(window.mode), log_odds, angle)

    def draw_latent(self, key: PRNGKeyArray, counts: Counts, n: int) -> tuple[Totals, Exhausted]:
        total_key, odds_key, angle_key = split(key, 3)
        k = count_clusters(counts).astype(self.dtype)
        log_t = self._draw_total(total_key, k, n)
        stable, shape = (
            TotalMass(self.sigma, jnp.ones_like(k), 1),
            TotalMass(self.sigma, k, n).shape,
        )

        def given_total(curve: LogCurve, log_odds: Array) -> Array:
            log_y = stable.name(log_t - softplus(log_odds))
            return curve(log_y) - stable.log_slope(log_y) + shape * log_sigmoid(log_odds)

        window = find_window(partial(given_total, stable.log_guide), self.dtype)
        log_odds = window.draw(odds_key, partial(given_total, stable.log_density))
        angle, exhausted = self._draw_angle(angle_key, log_t - softplus(log_odds))
        return Totals(log_t, log_odds, angle), exhausted

    def update_latent(
        self, key: PRNGKeyArray, latent: Totals, counts: Counts, n: int
    ) -> tuple[Totals, Exhausted]:
        sigma, k = self.sigma, count_clusters(counts).astype(self.dtype)
        # Rough spreads without a tilt: of log V given Z, and of the logit of a Beta(m, Kσ).
        total = (1 - sigma) / sigma / jnp.sqrt(1 + k * (1 - sigma))
        shapes = jnp.stack([TotalMass(sigma, k, n).shape, k * sigma])
        odds = jnp.sqrt(((1 + shapes) / shapes**2).sum())
        widths = 4 * jnp.stack([total, odds, jnp.ones_like(k), total, jnp.ones_like(k)])

        def step(latent: Totals, plan: tuple) -> tuple[Totals, Exhausted]:
            key, (*axes, hold_surplus, hold_exponential), width = plan

            def follow(point: Totals) -> Scalar:
                kanter = self._rise(point.angle) * (1 - sigma) / sigma
                return hold_surplus * softplus(point.log_odds) + hold_exponential * kanter

            def moved(by: Scalar) -> Totals:  # a shear, so its Jacobian is one
                point = Totals(*(at + by * axis for at, axis in zip(latent, axes, strict=True)))
                return point._replace(log_total=point.log_total + (follow(point) - anchor))

            anchor = follow(latent)
            curve = lambda by: self._log_latent(moved(by), k, n)  # noqa: E731
            by, exhausted = slice_step(key, curve, jnp.zeros_like(k), width)
            return moved(by), exhausted

        plans = split(key, len(_STEPS)), _STEPS.astype(self.dtype), widths
        latent, exhausted = lax.scan(step, latent, plans)
        return latent, exhausted.any()

    def log_open(
        self, latent: Totals, num_clusters: Int[Array, "*k"], n: int
    ) -> Float[Array, "*k"]:
        shape = TotalMass(self.sigma, (num_clusters + 1).astype(self.dtype), n).shape
        log_occupied = latent.log_total + log_sigmoid(latent.log_odds)
        return jnp.log(self.sigma) - self.sigma * log_occupied + log_rising(shape, self.sigma)

    def draw_log_surplus(
        self, key: PRNGKeyArray, latent: Totals, log_occupied: Scalar, counts: Counts
    ) -> tuple[Scalar, Exhausted]:
        return log_occupied - latent.log_odds, jnp.array(False)

    def to_raw(
        self, key: PRNGKeyArray, latent: Totals, log_masses: Masses, counts: Counts, n: int
    ) -> tuple[Masses, Scalar, Exhausted]:
        log_shares = log_masses - log_occupied_mass(log_masses, counts)
        log_occupied = latent.log_total + log_sigmoid(latent.log_odds)
        log_surplus = latent.log_total + log_sigmoid(-latent.log_odds)
        return log_shares + log_occupied, log_surplus, jnp.array(False)

    def from_raw(
        self, key: PRNGKeyArray, log_masses: Masses, log_surplus: Scalar, counts: Counts, n: int
    ) -> tuple[Totals, Masses, Exhausted]:
        angle_key, scale_key = split(key)
        log_occupied = log_occupied_mass(log_masses, counts)
        angle, exhausted = self._draw_angle(angle_key, log_surplus)
        shape = TotalMass(self.sigma, count_clusters(counts).astype(self.dtype), n).shape
        latent = Totals(jnp.logaddexp(log_occupied, log_surplus), log_occupied - log_surplus, angle)
        return latent, log_masses - log_occupied + log_gamma(scale_key, shape), exhausted

    def draw_logit_sticks(
        self, key: PRNGKeyArray, num: int
    ) -> tuple[Float[Array, " num"], Exhausted]:
        def break_off(log_surplus: Scalar, key: PRNGKeyArray) -> tuple[Scalar, tuple]:
            log_mass, log_rest, exhausted = self.measure().break_off(key, log_surplus)
            return log_rest, (log_mass - log_rest, exhausted)

        total_key, mass_key = split(key)
        log_total = self._draw_total(total_key, 1, 1)
        logits, exhausted = lax.scan(break_off, log_total, split(mass_key, num))[1]
        return logits, exhausted.any()
