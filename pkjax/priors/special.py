"""Special functions that keep their digits, and their gradients, in float32."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from pkjax.random.numerics import log_rising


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
