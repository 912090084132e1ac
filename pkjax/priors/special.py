"""Special functions that keep their digits, and their gradients, in float32."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

_SHIFT = 6  # Stirling's series is good to 1e-10 from here up


def log_rising(x: Array, step: Array) -> Array:
    """log Γ(x + step) / Γ(x), for x > 0 and step ≥ 0, without the cancellation at large x."""

    def stirling_tail(z: Array) -> Array:
        r = (1 / z) ** 2
        return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / z

    x, step = jnp.broadcast_arrays(x, step)
    skipped = jnp.log1p(step[..., None] / (x[..., None] + jnp.arange(_SHIFT, dtype=x.dtype)))
    z = x + _SHIFT
    main = (z - 0.5) * jnp.log1p(step / z) + step * (jnp.log(z + step) - 1)
    return main + (stirling_tail(z + step) - stirling_tail(z)) - skipped.sum(-1)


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


def log1mexp(x: Array) -> Array:
    """log(1 - exp(-x)) for x > 0."""
    near = x < math.log(2)
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(-jnp.where(near, x, 1))),
        jnp.log1p(-jnp.exp(-jnp.where(near, 1, x))),
    )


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
