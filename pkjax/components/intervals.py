"""The standard normal law on an interval, and Student's law as a mixture of normals."""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from pkjax.components.densities import log_normal_density
from pkjax.random.numerics import log1mexp

Cells = Float[Array, "*cells"]

_NARROW = 0.02  # below this width the midpoint rule beats a difference of two float32 tails
_FAR = 1e6  # stands for an open end
_PRECISIONS = 24


def move_within(
    uniforms: Float[Array, "2 *cells"], x: Cells, mean: Cells, sd: Cells, low: Cells, high: Cells
) -> Cells:
    """A slice step that keeps the normal law between the bounds (Damien and Walker 2001).

    It needs no tail probability, so it is as exact far from the mean as near it.
    """
    reach = sd * jnp.sqrt(((x - mean) / sd) ** 2 - 2 * jnp.log(uniforms[0]))
    left, right = jnp.maximum(low, mean - reach), jnp.minimum(high, mean + reach)
    return jnp.where((low < high) & (left < right), left + uniforms[1] * (right - left), x)


def interval_moments(low: Cells, high: Cells) -> tuple[Cells, Cells, Cells]:
    """The log probability of the interval, and the mean and variance within it."""
    low, high = jnp.maximum(low, -_FAR), jnp.minimum(high, _FAR)
    width, middle = high - low, (low + high) / 2
    # In the lower tail, where small probabilities keep their digits.
    sign = jnp.where(middle > 0, -1, 1)
    a, b = jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high)
    log_p = log_ndtr(b) + log1mexp(log_ndtr(b) - log_ndtr(a))
    at_a, at_b = (jnp.exp(log_normal_density(end) - log_p) for end in (a, b))
    mean = jnp.clip(jnp.nan_to_num(at_a - at_b), a, b)
    variance = jnp.clip(jnp.nan_to_num(1 + a * at_a - b * at_b - mean**2), 0, 1)
    narrow = width < _NARROW
    return (
        jnp.where(narrow, jnp.log(jnp.abs(width)) + log_normal_density(middle), log_p),
        jnp.where(narrow, middle, sign * mean),
        jnp.where(narrow, 0, variance),
    )


def precision_rule(
    shape: Float[Array, "*batch"],
) -> tuple[Float[Array, "nodes *batch"], Float[Array, "nodes *batch"]]:
    """The roots of some precisions, and log weights that make them Gamma(shape, shape)."""
    spread = 4.5 / jnp.sqrt(shape)
    log_tau = jnp.linspace(-spread - 7 / shape, jnp.log1p(spread + 7 / shape), _PRECISIONS)
    return jnp.exp(log_tau / 2), jax.nn.log_softmax(shape * (log_tau - jnp.expm1(log_tau)), 0)
