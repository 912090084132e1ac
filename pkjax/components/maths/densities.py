"""Log densities and factorisations that keep their digits in float32 at a million rows."""

import math

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from pkjax._backend.arrays import entrywise
from pkjax.random.basic import log_gamma

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_normal_density(z: Array) -> Array:
    return -z * z / 2 - LOG_ROOT_TWO_PI


def log_gamma_peak(shape: Array) -> Array:
    """a log a - a - log Γ(a), whose terms would cancel: Stirling's series, from 8 upward."""
    small = jnp.minimum(shape, 8)
    large = jnp.where(shape < 8, shape + 8, shape)
    r = 1 / (large * large)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / large
    rising = math.prod((small + i) / large for i in range(8))
    step_down = small * jnp.log(small / large) + 8 + jnp.log(rising)
    return jnp.log(large) / 2 - LOG_ROOT_TWO_PI - series + jnp.where(shape < 8, step_down, 0)


def log_gamma_density(log_ratio: Array, shape: Array) -> Array:
    """The log density of log G, for a gamma variate G that is exp(log_ratio) times its mean."""
    return shape * (log_ratio - jnp.expm1(log_ratio)) + log_gamma_peak(shape)


def log_dirichlet_density(log_shares: Array, weights: Array) -> Array:
    """The log density of the shares' log ratios, along the last axis.

    An entry of weight zero is no part of the distribution.
    """
    total = weights.sum(-1, keepdims=True)
    present = weights > 0
    weights = jnp.where(present, weights, 1)
    # The total is one more entry, whose share is one, so that the density is compiled once.
    log_shares = jnp.append(log_shares, jnp.zeros_like(log_shares[..., :1]), -1)
    terms = entrywise(_log_share_density, log_shares, jnp.append(weights, total, -1), total)
    return jnp.where(present, terms[..., :-1], 0).sum(-1) - terms[..., -1]


def _log_share_density(log_share: Array, weight: Array, total: Array) -> Array:
    return log_gamma_density(log_share - jnp.log(weight / total), weight)


def draw_root_gamma(key: PRNGKeyArray, shape: Array) -> Array:
    """The `root` of a gamma variate."""
    return entrywise(lambda shape: root(log_gamma(key, shape)), shape)


def root(log_precision: Array) -> Array:
    """The square root of a precision in standard units, from its log.

    Shapes near zero give draws that underflow. They are held at 3e-12 in float32, a cluster so
    wide that no row takes it either way.
    """
    floor = -0.3 * math.log(jnp.finfo(log_precision.dtype).max)
    return jnp.exp(jnp.maximum(log_precision / 2, floor))
