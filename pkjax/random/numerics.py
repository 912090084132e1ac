"""Arithmetic that the variates share."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

Real = Float[Array, "..."]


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
    total = jnp.zeros_like(x)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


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
