"""The positive stable law, plain and exponentially tilted."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfinv
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax._backend.arrays import select
from pkjax._backend.forks import refuse_if_forked
from pkjax._checks import Range
from pkjax.random.basic import uniform
from pkjax.random.kanter import log_least_a, rise
from pkjax.random.numerics import Real, as_reals, exp_remainder
from pkjax.random.rejection import rejection_sample

# Up to this tilt**sigma, plain stable draws are thinned; e^-1.5 of them pass.
_GENTLE = 1.5
# Past this log of tilt**sigma, the law's spread is far below the rounding of its mean.
_LOG_SHARP = 80.0


def log_stable(key: PRNGKeyArray, sigma: ArrayLike, shape: tuple[int, ...] | None = None) -> Real:
    """Logs of positive stable variates, whose Laplace transform is exp(-t^sigma).

    Args:
        key: a JAX random key.
        sigma: the discount σ, between 0 and 1.
        shape: the shape of the result. By default that of the parameters.

    Returns:
        The logs, in an array of that shape.

    Raises:
        ValueError: if a parameter is out of range, or does not fit `shape`.

    Examples:
        >>> import jax
        >>> log_stable(jax.random.key(0), 0.5, (3,)).shape
        (3,)
    """
    Range(0, 1).check("log_stable", "sigma", sigma)
    (sigma,) = as_reals(sigma)
    t, u = uniform(key, (2, *_shape(shape, sigma)), sigma.dtype)
    return _kanter(sigma, rise(sigma, t), u)


def log_tilted_stable(
    key: PRNGKeyArray, sigma: ArrayLike, tilt: ArrayLike, shape: tuple[int, ...] | None = None
) -> Real:
    """Logs of stable variates tilted by exp(-tilt v), at the same cost for every tilt ≥ 0.

    Their Laplace transform is exp(tilt^sigma - (tilt + t)^sigma). `sigma` and `tilt` broadcast
    to `shape`. The result is NaN if the rejection loop reaches its bound, which for valid
    arguments has a chance below 1e-25 a draw.

    Args:
        key: a JAX random key.
        sigma: the discount σ, between 0 and 1.
        tilt: the rate of the exponential tilt, from zero up.
        shape: the shape of the result. By default that of the parameters.

    Returns:
        The logs, in an array of that shape.

    Raises:
        ValueError: if a parameter is out of range, or does not fit `shape`.

    Examples:
        >>> import jax
        >>> log_v = log_tilted_stable(jax.random.key(0), 0.5, 1e4, (1000,))
        >>> round(float(jax.numpy.exp(log_v).mean()), 3)  # sigma * tilt**(sigma - 1)
        0.005
    """
    Range(0, 1).check("log_tilted_stable", "sigma", sigma)
    Range(0, closed_low=True).check("log_tilted_stable", "tilt", tilt)
    dtype = jnp.result_type(float, sigma, tilt)
    if isinstance(tilt, jax.Array):
        log_tilt = jnp.log(tilt.astype(dtype))
    else:
        with np.errstate(divide="ignore"):  # on the host, where a tilt too large for float32 fits
            log_tilt = jnp.asarray(np.log(np.asarray(tilt, np.float64)), dtype)
    sigma = jnp.asarray(sigma, dtype)
    refuse_if_forked()
    return _log_tilted_stable(key, sigma, log_tilt, _shape(shape, sigma, log_tilt))


@partial(jax.jit, static_argnames="shape")
def _log_tilted_stable(
    key: PRNGKeyArray, sigma: Real, log_tilt: Real, shape: tuple[int, ...]
) -> Real:
    log_v, exhausted = draw_tilted_stable(key, sigma, sigma * log_tilt, shape)
    return jnp.where(exhausted, jnp.nan, log_v)


def draw_tilted_stable(
    key: PRNGKeyArray,
    sigma: Real,
    log_power: Real,
    shape: tuple[int, ...] | None = None,
    *,
    times_tilt: bool = False,
) -> tuple[Real, Bool[Array, ""]]:
    """`log_tilted_stable` from the log of Λ = tilt**sigma, with an `exhausted` flag.

    With `times_tilt` it gives the log of the tilt times the variate, which stays moderate as
    σ falls and the tilt overflows.

    Tilting Kanter's pair, and writing E = (1-σ) Λ ζ e^w with ζ = (A(z)/A(0))^(1-σ), leaves

        ζ exp(w - Λζ (1 + φ(w))),    φ(w) = (1-σ) ψ(w) + σ ψ(-w/α),    ψ(x) = e^x - 1 - x,

    as in Devroye (2009). As ζ ≥ 1, this lies under a half normal in z times exp(w - Λφ(w)),
    which is log-concave and so lies under two of its tangents. One rejection step covers both.
    """
    shape = _shape(shape, sigma, log_power)
    gentle = jnp.broadcast_to(log_power < math.log(_GENTLE), shape)
    power = jnp.maximum(jnp.exp(jnp.minimum(log_power, _LOG_SHARP)), _GENTLE)
    log_tilt, alpha = log_power / sigma, sigma / (1 - sigma)
    corner, top, left_slope, right_slope = _tangents(sigma, power)
    left_share = right_slope / (right_slope - left_slope)
    rate = jnp.where(gentle, 0, (power - 1) * sigma * (1 - sigma) * jnp.pi**2 / 2)
    half_normal = _half_normal_below_one(rate)

    def propose(key: PRNGKeyArray) -> tuple[Real, Array]:
        angle, u, side, test = uniform(key, (4, *shape), sigma.dtype)
        t, fall = half_normal(angle)
        risen = rise(sigma, t)
        plain = _kanter(sigma, risen, u)
        thinned = (plain + log_tilt if times_tilt else plain), -jnp.exp(plain + log_tilt)

        log_zeta = (1 - sigma) * risen
        w = corner + jnp.log(u) / jnp.where(side < left_share, left_slope, right_slope)
        phi = _phi(sigma, w)
        log_target = log_zeta + w - power * (jnp.expm1(log_zeta) * (1 + phi) + phi)
        log_mean = jnp.log(sigma) + (log_power if times_tilt else -log_power / alpha)
        tilted = log_mean + (log_zeta - w / alpha), log_target - (top + jnp.log(u) - fall)

        value, log_chance = select(gentle, thinned, tilted)
        return value, jnp.log(test) < log_chance

    return rejection_sample(key, propose, tries=1 if shape else 4)


def _shape(shape: tuple[int, ...] | int | None, *parameters: Real) -> tuple[int, ...]:
    """The shape asked for, or else the parameters'."""
    least = jnp.broadcast_shapes(*(jnp.shape(value) for value in parameters))
    if shape is None:
        return least
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    if jnp.broadcast_shapes(shape, least) != shape:
        raise ValueError(f"The parameters have shape {least}, which does not fit in {shape}.")
    return shape


def _kanter(sigma: Real, risen: Real, u: Real) -> Real:
    return (1 - sigma) / sigma * (log_least_a(sigma, 0.0) + risen - jnp.log(-jnp.log(u)))


def _half_normal_below_one(rate: Real) -> Callable[[Real], tuple[Real, Real]]:
    """A uniform to t ∝ exp(-rate t²) on (0, 1), and rate t². A tiny rate is taken as zero."""
    flat = rate < 1e-2
    root = jnp.sqrt(jnp.where(flat, 1, rate))
    mass = erf(root)  # outside any loop, as a GPU's kernel has no erf

    def invert(u: Real) -> tuple[Real, Real]:
        w = erfinv(u * mass)
        t = jnp.where(flat, u, jnp.minimum(w / root, 1 - jnp.finfo(u.dtype).epsneg))
        return t, jnp.where(flat, 0, w * w)

    return invert


def _phi(sigma: Real, w: Real) -> Real:
    return (1 - sigma) * exp_remainder(w) + sigma * exp_remainder(-w * (1 - sigma) / sigma)


def _tangents(sigma: Real, power: Real) -> tuple[Real, Real, Real, Real]:
    """Where two tangents of w - Λφ(w) cross, their height there, and their slopes.

    Each touches about where the steeper of φ's two terms has cost one half.
    """
    alpha, first, second = sigma / (1 - sigma), (1 - sigma) * power, sigma * power
    mode = jnp.log1p(1 / first)
    near, far = (0.5 / k + jnp.sqrt(1 / k) for k in (first + 1, second))
    left = jnp.maximum(mode - near, -alpha * jnp.log1p(far))
    right = jnp.minimum(mode + jnp.log1p(near), jnp.maximum(alpha * far, 2 * mode))

    def tangent(w: Real) -> tuple[Real, Real]:
        slope = 1 - first * (jnp.expm1(w) - jnp.expm1(-w / alpha))
        return w - power * _phi(sigma, w) - slope * w, slope

    (left_level, left_slope), (right_level, right_slope) = tangent(left), tangent(right)
    corner = (right_level - left_level) / (left_slope - right_slope)
    return corner, left_level + left_slope * corner, left_slope, right_slope
