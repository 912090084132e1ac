"""Special functions that keep their digits, and their gradients, in float32."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float


def log_rising(x: Array, step: Array) -> Array:
    """log Γ(x + step) / Γ(x), for x > 0 and step ≥ 0, without the cancellation at large x."""

    def stirling_tail(z: Array) -> Array:
        r = (1 / z) ** 2
        return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / z

    def log_three_factors(first: int) -> Array:  # no more than three, lest they overflow
        a, b, c = (step / (x + j) for j in range(first, first + 3))
        return jnp.log1p(a + (1 + a) * (b + (1 + b) * c))

    z = x + 6  # Stirling's series is good to 1e-10 from there up
    main = (z - 0.5) * jnp.log1p(step / z) + step * (jnp.log(z + step) - 1)
    skipped = log_three_factors(0) + log_three_factors(3)
    return main + (stirling_tail(z + step) - stirling_tail(z)) - skipped


def log_growth(rate: Array, steps: Array) -> Array:
    """The sum of log(1 + k rate) over 0 ≤ k < steps, for rate ≥ 0."""
    tiny = rate * steps < jnp.finfo(steps.dtype).eps ** 0.25
    near, far = jnp.where(tiny, rate, 0), jnp.where(tiny, 1, rate)
    pairs = steps * (steps - 1) / 2
    series = pairs * near * (1 - near * ((2 * steps - 1) / 6 - near * pairs / 3))
    return jnp.where(tiny, series, log_rising(1 / far, steps) + steps * jnp.log(far))


def log_beta_function(x: Array, y: Array) -> Array:
    """log B(x, y), however unequal the two are."""
    small, large = jnp.where(x < y, x, y), jnp.where(x < y, y, x)
    return gammaln(small) - log_rising(large, small)


def mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x, the mean of exp(-t) over (0, x), for x ≥ 0."""
    tiny = x < jnp.finfo(x.dtype).eps ** 0.25
    safe = jnp.where(tiny, 1, x)
    near = jnp.where(tiny, x, 0)
    return jnp.where(tiny, 1 - near / 2 * (1 - near / 3 * (1 - near / 4)), -jnp.expm1(-safe) / safe)


def logit_sticks(log_masses: Float[Array, " atoms"], log_rest: Array) -> Float[Array, " atoms"]:
    """The log of each mass over all that comes after it, the rest included."""
    later = jnp.append(log_masses[1:], log_rest)
    return log_masses - lax.cumlogsumexp(later, reverse=True)
