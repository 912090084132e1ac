"""Moves that keep a normal or a gamma law, and land across its mean (Adler 1981).

In a Gibbs sampler they carry on in one direction where fresh draws would wander. They have no
loop, so no chain waits for another's retries.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax._backend.platforms import by_platform
from pkjax.random.basic import log_excess, split, uniform
from pkjax.random.numerics import normal_quantile, quick_log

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
    fresh = normal_quantile(u, quick=True)
    inside = reflect & (old * old + fresh * fresh < _RADIUS**2)
    return jnp.where(inside, math.sqrt(1 - _REFLECTION**2) * fresh - _REFLECTION * old, fresh)


def overrelax_location(key: PRNGKeyArray, old: Batch, occupied: Bool[Array, "..."]) -> Batch:
    """A move of the slots' standardised locations.

    An empty slot's quantile goes to anywhere in the opposite half of a circle, so the centre and
    the tails change places. Births come from the empty slots that lie among the data, and their
    number then swings about its mean where fresh draws would let it linger.
    """
    u = uniform(key, old.shape, old.dtype, paired=True)
    turned = (lax.erf(old / math.sqrt(2)) + u) / 2 + 0.75
    u = jnp.where(occupied | jnp.isnan(old), u, turned - jnp.floor(turned))
    return overrelax_normal(u, old, occupied)


def overrelax_log_gamma(
    key: PRNGKeyArray, shape: Batch, log_old: Batch, reflect: Bool[Array, "..."], least: Array
) -> Batch:
    """A move of the log of a Gamma(shape, 1) variate. No shape is below `least`.

    It is `overrelax_normal` on the scale of `log_gamma`, with a Metropolis correction. That
    refuses up to one move in twenty, so the old value matters even where not `reflect`.
    """
    move_key, lift_key = split(key)
    for_normal, for_test = uniform(move_key, (2, *log_old.shape), log_old.dtype, paired=True)
    small = shape < 1

    # Adding an exponential raises the shape by one. A fresh U^(1/shape) lowers it again.
    def lifted() -> Batch:
        added = -quick_log(uniform(lift_key, log_old.shape, log_old.dtype, paired=True))
        return jnp.where(small, jnp.log(jnp.exp(log_old) + added), log_old)

    if_needed = partial(lax.cond, jnp.min(least) < 1, lifted, lambda: log_old)
    log_lifted = by_platform(cpu=if_needed, default=lifted)
    d = jnp.where(small, shape + 1, shape) - 1 / 3
    log_d, width = quick_log(d), 3 * jnp.sqrt(d)
    log_root = (log_lifted - log_d) / 3
    old = jnp.exp(log_root) - 1
    new = overrelax_normal(for_normal, old * width, reflect) / width
    log_new_root = quick_log(1 + new)
    log_ratio = log_excess(new, log_new_root, d) - log_excess(old, log_root, d)
    # Given acceptance the slack is exponential. A ratio that is NaN comes of a wild start.
    slack = jnp.where(log_ratio < 0, log_ratio, 0) - quick_log(for_test)
    log_new = log_d + 3 * log_new_root - jnp.where(small, slack / shape, 0)
    return jnp.where((slack > 0) & (new > -1), log_new, log_old)
