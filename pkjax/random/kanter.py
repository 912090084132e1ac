"""Kanter's (1975) representation of the stable law with Laplace transform exp(-λ^σ).

With α = σ/(1-σ), Z uniform on (0, π) and E exponential, V = (A(Z)/E)^(1/α), where

    A(z) = [sin(σz)^σ sin((1-σ)z)^(1-σ) / sin z]^(1/(1-σ)).

Given V = v, Z has density ∝ a e^-a, for a = A(z) v^-α. The code works in t = z/π and in the
rise log A(z)/A(0), which is at least σz²/2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax._backend.unrolling import cumsum
from pkjax._checks import Range
from pkjax.random.basic import uniform
from pkjax.random.numerics import Real, as_reals, horner
from pkjax.random.rejection import rejection_sample

# An envelope's last cell starts near this log(a - a0), where e^-a has all but vanished.
_HIGHEST = 4.5


def log_least_a(sigma: Real, log_v: Real | float) -> Real:
    """log a at z = 0."""
    return sigma / (1 - sigma) * (jnp.log(sigma) - log_v) + jnp.log1p(-sigma)


def rise(sigma: Real, t: Real, gap: Real | None = None) -> Real:
    """log A(πt)/A(0), to full relative accuracy. `gap` is 1 - t, where that is better known.

    In Euler's product for the sines, the first factors hold the pole and are taken whole. The
    others give a fast series. Every term is positive, so nothing cancels at any σ or t.
    """
    odds = t * t / ((1 - t if gap is None else gap) * (1 + t))
    other = 1 - sigma
    pole = sigma * jnp.log1p(other * (1 + sigma) * odds)
    pole += other * jnp.log1p(sigma * (1 + other) * odds)
    return (pole + t * t * horner(_series(sigma), t * t)) / other


def _series(sigma: Real) -> Real:
    """(ζ(2k) - 1)(1 - σ^(2k+1) - (1-σ)^(2k+1)) / k, down to k = 1. They fall as 4^-k."""
    from scipy.special import zetac

    k = np.arange(np.finfo(sigma.dtype).nmant // 2, 0, -1).reshape(-1, *(1,) * sigma.ndim)
    power, weight = (2 * k + 1).astype(sigma.dtype), (zetac(2.0 * k) / k).astype(sigma.dtype)
    less = jnp.minimum(sigma, 1 - sigma)
    return weight * (-jnp.expm1(power * jnp.log1p(-less)) - less**power)


def excess(log_a0: Real, risen: Real) -> Real:
    """a - a0 at the given rise, whether a0 is huge or underflows."""
    return jnp.exp(log_a0 + risen) * -jnp.expm1(-risen)


class Angle(NamedTuple):
    """Z/π; 1 - Z/π, which keeps its accuracy near π; and the rise there."""

    t: Real
    gap: Real
    rise: Real


class AngleEnvelope(NamedTuple):
    """An envelope in t that is flat on each cell. `gaps` is 1 - t at each cell's end."""

    sigma: Real
    starts: Real
    gaps: Real
    widths: Real
    log_heights: Real
    cumulative: Real

    def draw(self, pick: Real, place: Real) -> tuple[Angle, Real]:
        """From two uniforms: an angle, and the envelope's log height there."""
        cell = (self.cumulative < pick * self.cumulative[-1]).sum(dtype=jnp.uint32)
        t = self.starts[cell] + place * self.widths[cell]
        gap = self.gaps[cell] + (1 - place) * self.widths[cell]
        return Angle(t, gap, rise(self.sigma, t, gap)), self.log_heights[cell]


def angle_envelope(
    sigma: Real, log_a0: Real, log_bound: Callable[[Real, Real], Real], lowest: Real, cells: int
) -> AngleEnvelope:
    """An envelope of a density that falls as e^-a and is at most `log_bound` between two rises.

    The edges are about evenly spaced in log(a - a0), from `lowest` up. As a is monotone in z,
    any edges are valid, so a rough inverse of the rise serves to place them.
    """
    if log_a0.ndim:
        raise ValueError("sigma and log_v must be single numbers; use jax.vmap for many.")
    other = 1 - sigma
    steps = np.r_[-np.inf, np.linspace(0, 1, cells - 1), np.inf].astype(sigma.dtype)
    levels = lowest + (_HIGHEST - lowest) * np.stack([steps[:-1], steps[1:]])
    slope = 2 / jnp.pi * jnp.sin(jnp.pi * sigma) / (sigma**sigma * other**other)
    odds = jnp.expm1(other * jnp.logaddexp(0, levels - log_a0)) / slope
    t = lax.rsqrt(1 + 1 / odds)
    gap = 1 / ((1 + odds) * (1 + t))
    widths = jnp.maximum(jnp.where(t[1] < 0.5, t[1] - t[0], gap[0] - gap[1]), 0)
    log_heights = log_bound(*rise(sigma, t, gap))
    cumulative = cumsum(widths * jnp.exp(log_heights - log_heights.max()))
    return AngleEnvelope(sigma, t[0], gap[1], widths, log_heights, cumulative)


def kanter_z(key: PRNGKeyArray, sigma: ArrayLike, log_v: ArrayLike) -> tuple[Real, Bool[Array, ""]]:
    """An exact draw of Kanter's Z in (0, π) given one stable total.

    Args:
        key: a JAX random key.
        sigma: the discount σ, between 0 and 1.
        log_v: the log of the total mass v.

    Returns:
        Z, and a flag that is true if a bounded loop gave up.

    Raises:
        ValueError: if a parameter is out of range, or is not a single number.

    Examples:
        >>> import jax
        >>> z, exhausted = kanter_z(jax.random.key(0), sigma=0.3, log_v=-2.0)
        >>> bool(0 < z < 3.1416)
        True
    """
    Range(0, 1).check("kanter_z", "sigma", sigma)
    angle, exhausted = angle_given_total(key, *as_reals(sigma, log_v))
    return jnp.pi * angle.t, exhausted


def angle_given_total(key: PRNGKeyArray, sigma: Real, log_v: Real) -> tuple[Angle, Bool[Array, ""]]:
    """`kanter_z` as an `Angle`."""
    log_a0 = log_least_a(sigma, log_v)

    def log_density(risen: Real) -> Real:
        return risen - excess(log_a0, risen)

    def log_bound(low: Real, high: Real) -> Real:
        return log_density(jnp.clip(-log_a0, low, high))  # a e^-a peaks at a = 1

    # Low enough that the first cell, however wide, holds little of the envelope.
    lowest = (1 - sigma) * jnp.minimum(log_a0, 0) + 3 * jnp.log1p(-sigma) - 4
    envelope = angle_envelope(sigma, log_a0, log_bound, lowest, cells=32)

    def propose(key: PRNGKeyArray) -> tuple[Angle, Array]:
        pick, place, test = uniform(key, (3,), sigma.dtype)
        angle, log_height = envelope.draw(pick, place)
        return angle, jnp.log(test) < log_density(angle.rise) - log_height

    return rejection_sample(key, propose, tries=3)
