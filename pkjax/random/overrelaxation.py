"""Moves that keep a normal or a gamma law, and land across its mean (Adler 1981).

In a Gibbs sampler they carry on in one direction where fresh draws would wander. They have no
loop, so no chain waits for another's retries.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pkjax.random.basic import as_normal, log_excess

Batch = Float[Array, "*batch"]

# A move lands about this far across the mean. Nearer to one, it would forget its distance from
# the mean too slowly.
_REFLECTION = 0.85
_RADIUS = 3.0


def overrelax_normal(u: Batch, old: Batch, reflect: Bool[Array, "..."]) -> Batch:
    """A move of a standard normal, from a uniform. It is a fresh draw where not `reflect`.

    The old value and a fresh one are a round pair, which may be turned. Outside a disc they are
    swapped instead, so that a wild start is forgotten at once.
    """
    fresh = as_normal(u)
    inside = reflect & (old * old + fresh * fresh < _RADIUS**2)
    return jnp.where(inside, math.sqrt(1 - _REFLECTION**2) * fresh - _REFLECTION * old, fresh)


def overrelax_log_gamma(
    uniforms: Float[Array, "3 *batch"], shape: Batch, log_old: Batch, reflect: Bool[Array, "..."]
) -> Batch:
    """A move of the log of a Gamma(shape, 1) variate, from three uniforms.

    It is `overrelax_normal` on the scale of `log_gamma`, with a Metropolis correction. That
    refuses up to one move in twenty, so the old value matters even where not `reflect`.
    """
    for_normal, for_test, for_lift = uniforms
    small = shape < 1
    # Adding an exponential raises the shape by one. A fresh U^(1/shape) lowers it again.
    log_lifted = jnp.where(small, jnp.log(jnp.exp(log_old) - jnp.log(for_lift)), log_old)
    d = jnp.where(small, shape + 1, shape) - 1 / 3
    log_d, width = jnp.log(d), 3 * jnp.sqrt(d)
    log_root = (log_lifted - log_d) / 3
    old = jnp.expm1(log_root)
    new = overrelax_normal(for_normal, old * width, reflect) / width
    log_new_root = jnp.log1p(new)
    log_ratio = log_excess(new, log_new_root, d) - log_excess(old, log_root, d)
    # Given acceptance the slack is exponential. A ratio that is NaN comes of a wild start.
    slack = jnp.where(log_ratio < 0, log_ratio, 0) - jnp.log(for_test)
    log_new = log_d + 3 * log_new_root - jnp.where(small, slack / shape, 0)
    return jnp.where((slack > 0) & (new > -1), log_new, log_old)
