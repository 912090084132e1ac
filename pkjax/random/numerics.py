"""Arithmetic that the variates share."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pkjax._backend.platforms import by_platform

Real = Float[Array, "..."]

# The minimax polynomial for 2^x within a half of zero, which errs by 9e-8 at most.
_POWERS_OF_TWO = (0.00132647272, 0.00967151281, 0.0555073374, 0.240222421, 0.693146978, 1.0)
# That in s² for log((1 + s) / (1 - s)) / s, where the ratio is within √2 of one. It errs by 1e-9.
_LOG_OF_RATIO = (0.298710053, 0.399775717, 0.666667761, 2.0)
_ROOT_HALF_BITS = 0x3F3504F3
# The minimax fraction in w = -log(1 - x²) for √2 erfinv(x) / x, as far as float32 goes. It errs by
# 1e-8.
_QUANTILE_ABOVE = (3.5119399e-5, 9.0814492e-4, 1.0938039e-2, 8.3928823e-2, 0.43215197, 1.2533141)
_QUANTILE_BELOW = (1.3299980e-6, 1.8157689e-4, 1.8522537e-3, 3.2200791e-2, 8.3008252e-2, 1.0)


def as_reals(*values: Any) -> list[Real]:
    """The values in one real dtype: that of the arrays among them, else JAX's default."""
    dtype = jnp.result_type(float, *values)
    return [jnp.asarray(value, dtype) for value in values]


def log1mexp(x: Real) -> Real:
    """log(1 - e^-x) for x > 0."""
    near = x < math.log(2)
    # Each branch gets a harmless x where it is not taken, which keeps NaN out of gradients.
    small, large = jnp.where(near, x, 1), jnp.where(near, 1, x)
    return jnp.where(near, jnp.log(-jnp.expm1(-small)), jnp.log1p(-jnp.exp(-large)))


def log1mexp_of_log(log_x: Real) -> Real:
    """log(1 - e^-x) from log x, where x itself may underflow."""
    return jnp.where(log_x < -40, log_x, log1mexp(jnp.exp(jnp.maximum(log_x, -40))))


def log_softplus(x: Real) -> Real:
    """log log(1 + e^x), where e^x may underflow."""
    return jnp.where(x < -40, x, jnp.log(jnp.logaddexp(0, jnp.maximum(x, -40))))


def exp_remainder(x: Real) -> Real:
    """e^x - 1 - x, with no cancellation near zero."""
    series = [1 / math.factorial(k) for k in range(10, 1, -1)]
    return jnp.where(jnp.abs(x) < 0.1, x * x * horner(series, x), jnp.expm1(x) - x)


def horner(coefficients: Any, x: Real) -> Real:
    """A polynomial in x, the highest power's coefficient first."""
    total = jnp.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@jax.jit  # traced once for all its uses
def quick_exp(x: Real) -> Real:
    """e^x for x ≤ 0, as exact as x is, in half the operations of XLA's own. NaN gives zero."""
    if x.dtype != jnp.float32:
        return jnp.where(x <= 0, jnp.exp(x), 0)
    power = x * math.log2(math.e)
    power = jnp.where(power > -127, power, -127)
    # The sum's last bits are the nearest whole power, which then goes into the exponent's bits.
    bits = lax.bitcast_convert_type(power + 1.5 * 2**23, jnp.int32)
    rest = horner(_POWERS_OF_TWO, power - lax.round(power, lax.RoundingMethod.TO_NEAREST_EVEN))
    return lax.bitcast_convert_type(
        lax.bitcast_convert_type(rest, jnp.int32) + (bits << 23), x.dtype
    )


@jax.jit
def exp_ceiling(x: Real) -> Real:
    """A bound on 2³¹ e^x for x ≤ 0 in float32, at most 7% above it, in three operations.

    It joins the powers of two by straight lines, which is what reading a number's digits as a
    float's exponent and mantissa does (Schraudolph 1999). It is under 3 from x = -20.5 down.
    """
    # All floats from 32 to 64 have the same exponent, which the shift then drops.
    power = jnp.where(x > -20.5, x, -20.5) * math.log2(math.e) + 62
    return lax.bitcast_convert_type(lax.bitcast_convert_type(power, jnp.int32) << 5, x.dtype)


@jax.jit
def exp_under(ceiling: Real) -> Real:
    """The 2³¹ e^x that an `exp_ceiling` bounds, to two parts in a million. Under 3 it is zero."""
    bits = lax.bitcast_convert_type(ceiling, jnp.int32)
    whole = lax.bitcast_convert_type(bits & 0x7F800000, ceiling.dtype)
    rest = lax.bitcast_convert_type(bits & 0x007FFFFF | 0x3F800000, ceiling.dtype)
    return jnp.where(ceiling >= 3, whole * math.sqrt(2) * horner(_POWERS_OF_TWO, rest - 1.5), 0)


@jax.jit
def quick_log(x: Real) -> Real:
    """log x for a positive, finite x that has not underflowed, in half the time of XLA's own."""

    def from_the_bits() -> Array:
        bits = lax.bitcast_convert_type(x, jnp.int32)
        power = (bits - _ROOT_HALF_BITS) >> 23
        rest = lax.bitcast_convert_type(bits - (power << 23), x.dtype)
        s = (rest - 1) / (rest + 1)
        return power.astype(x.dtype) * math.log(2) + s * horner(_LOG_OF_RATIO, s * s)

    usual = partial(jnp.log, x)
    return by_platform(cpu=from_the_bits, default=usual) if x.dtype == jnp.float32 else usual()


@jax.custom_jvp
@jax.jit
def compact_log(x: Real) -> Real:
    """`jnp.log`, in a third of the code.

    LLVM takes XLA's own for one instruction, and so unrolls a short loop of them into thousands.
    """

    def from_the_bits() -> Array:
        ordinary = (x >= jnp.finfo(x.dtype).tiny) & (x < jnp.inf)
        rest = jnp.where(x > 1, x, jnp.where(x >= 0, -jnp.inf, jnp.nan))
        return jnp.where(ordinary, quick_log(x), rest)

    return by_platform(cpu=from_the_bits, default=partial(jnp.log, x))


compact_log.defjvps(lambda change, _, x: change / x)


def normal_quantile(u: Real, quick: bool = False) -> Real:
    """The standard normal variate that a uniform one stands for.

    The `quick` way takes a third of the time. It is several kernels, and each would work `u` out
    anew, so it is for one that is stored.
    """
    x = jnp.maximum(2 * u - 1, jnp.finfo(u.dtype).eps - 1)
    if not quick or u.dtype != jnp.float32:
        return math.sqrt(2) * lax.erf_inv(x)
    w = -quick_log((1 - x) * (1 + x))
    return x * horner(_QUANTILE_ABOVE, w) / horner(_QUANTILE_BELOW, w)


def log_rising(x: Real, step: Real) -> Real:
    """log Γ(x + step) / Γ(x), for x > 0 and step ≥ 0, without the cancellation at large x."""

    def stirling_tail(z: Real) -> Real:
        r = (1 / z) ** 2
        return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / z

    def log_three_factors(first: int) -> Real:  # no more than three, lest they overflow
        a, b, c = (step / (x + j) for j in range(first, first + 3))
        return jnp.log1p(a + (1 + a) * (b + (1 + b) * c))

    z = x + 6  # Stirling's series is good to 1e-10 from there up
    main = (z - 0.5) * jnp.log1p(step / z) + step * (jnp.log(z + step) - 1)
    skipped = log_three_factors(0) + log_three_factors(3)
    return main + (stirling_tail(z + step) - stirling_tail(z)) - skipped
