"""The law of a stable process's total mass T, given K clusters among n rows.

With m = n - Kσ, the density of log T is σ Γ(n) / Γ(K) t^(-Kσ) W, where the Wright function

    W = 1/(2πi) ∫ exp(u - (u/t)^σ) u^-m du

is taken along Hankel's contour. Its saddle lies at u₀ = m + σy, y = (u₀/t)^σ, so naming each t by
its y spares the search for it. On the path of steepest descent, u = u₀ exp(λ + iθ), the integrand
is positive and falls fast, and two dozen nodes serve for every σ, n and t.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

_NEWTON_STEPS = 6
_SINC = [(-1) ** j / math.factorial(2 * j + 1) for j in range(1, 12)]  # in θ², less the leading 1

Points = Float[Array, "*points"]


class TotalMass(NamedTuple):
    """That law, as a density over log y. At n = K = 1 it is the stable law itself."""

    sigma: Float[Array, ""]
    num_clusters: Float[Array, "*k"]
    n: int

    @property
    def shape(self) -> Float[Array, "*k"]:
        """m = n - Kσ, without the cancellation as K nears n and σ nears 1."""
        return (self.n - self.num_clusters) + self.num_clusters * (1 - self.sigma)

    def log_total(self, log_y: Points) -> Points:
        """log t."""
        return jnp.log(self.shape + self.sigma * jnp.exp(log_y)) - log_y / self.sigma

    def log_slope(self, log_y: Points) -> Points:
        """log |d log t / d log y|."""
        y = jnp.exp(log_y)
        return jnp.log(self._curvature(y) / (self.shape + self.sigma * y) / self.sigma)

    def name(self, log_t: Points) -> Points:
        """log y. `log_total` is convex and lies above its asymptotes, so Newton's steps rise."""

        def newton(_: int, log_y: Points) -> Points:
            return log_y + (self.log_total(log_y) - log_t) * jnp.exp(-self.log_slope(log_y))

        few = self.sigma * (jnp.log(self.shape) - log_t)
        many = self.sigma / (1 - self.sigma) * (jnp.log(self.sigma) - log_t)
        return lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.maximum(few, many))

    def log_guide(self, log_y: Points) -> Points:
        """The saddle point's approximation to `log_density`: cheap, and near enough to aim by."""
        sigma, k, n = self
        y = jnp.exp(log_y)
        saddle, gap = self.shape + sigma * y, sigma * (y - k)
        near = gap > -n / 2
        log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, gap, 0) / n), jnp.log(saddle / n))
        lgamma, log = (gammaln, jnp.log) if isinstance(n, jax.Array) else (math.lgamma, math.log)
        stirling = lgamma(n) + n - n * log(n) - math.log(2 * math.pi) / 2
        gamma = k * log_y - y - gammaln(k)
        return gamma + (gap - n * log_ratio) + stirling + jnp.log(self._curvature(y)) / 2

    def log_density(self, log_y: Points) -> Points:
        y = jnp.exp(log_y)
        return self.log_guide(log_y) + jnp.log(self._descent(y[:, None]))

    def _curvature(self, y: Array) -> Array:
        return self.shape + self.sigma * (1 - self.sigma) * y

    def _descent(self, y: Float[Array, "points 1"]) -> Points:
        """The integral along the path, over its Gaussian approximation."""
        sigma, m = self.sigma, self.shape
        saddle, curvature = m + sigma * y, self._curvature(y)
        size = 8 + jnp.finfo(y.dtype).bits // 2
        # The nodes are evenly spaced in √λ, up to where the integrand has fallen by about e^-size.
        shares = (jnp.arange(size, dtype=y.dtype) + 0.5) / size
        reach = jnp.log1p(0.6 * size / curvature)
        lam, step = reach * shares**2, 2 * reach * shares / size
        theta = _angle(sigma, sigma * y / saddle, m / saddle, lam)
        outer, inner = _real_less_one(lam, theta), _real_less_one(sigma * lam, sigma * theta)
        inner_height = y * jnp.exp(sigma * lam) * jnp.sin(sigma * theta)
        # The exponent's real part, and its derivative in log u.
        fall = saddle * outer - y * inner - m * lam
        real = saddle * outer - sigma * y * inner
        imaginary = (1 - sigma) * inner_height + m * theta
        # By parts, ∫ exp(fall) d Im u = -∫ Im u d exp(fall), and d fall = |derivative|² dλ / real.
        terms = (inner_height + m * theta) / saddle * jnp.exp(fall) * (-real - imaginary**2 / real)
        return (terms * step * jnp.sqrt(2 / math.pi * curvature)).sum(-1)


def _real_less_one(lam: Array, theta: Array) -> Array:
    """Re exp(λ + iθ) - 1."""
    return jnp.expm1(lam) * jnp.cos(theta) - 2 * jnp.sin(theta / 2) ** 2


def _angle(sigma: Array, share: Array, rest: Array, lam: Array) -> Array:
    """The θ at which the exponent is real: sinc θ = share e^((σ-1)λ) sinc σθ + rest e^-λ."""
    weight = share * jnp.exp((sigma - 1) * lam)
    target = share * jnp.expm1((sigma - 1) * lam) + rest * jnp.expm1(-lam)

    def newton(_: int, square: Array) -> Array:
        (outer, outer_slope), (inner, inner_slope) = _sinc(square), _sinc(sigma**2 * square)
        slope = outer_slope - weight * sigma**2 * inner_slope
        return square - (outer - weight * inner - target) / slope

    # The equation is convex in θ², so the steps rise to the root.
    return jnp.sqrt(lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros_like(target)))


def _sinc(square: Array) -> tuple[Array, Array]:
    """sin θ / θ - 1 and its derivative, as functions of θ² ≤ π²."""
    value = slope = jnp.zeros_like(square)
    for coefficient in reversed(_SINC):
        slope = slope * square + value + coefficient
        value = (value + coefficient) * square
    return value, slope
