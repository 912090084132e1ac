"""The uniform, normal and gamma variates that everything else is built from."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

split = jax.random.split
fold_in = jax.random.fold_in


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform on the open interval (0, 1), spaced by 2**-32 or finer near zero."""
    bits = jax.random.bits(key, shape, jnp.uint32)
    return jnp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    return jax.random.normal(key, shape, dtype)


def log_gamma(key: PRNGKeyArray, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The log of a Gamma(shape, 1) variate for each entry (Marsaglia and Tsang 2000)."""
    key, boost_key = split(key)
    small = shape < 1
    d = jnp.where(small, shape + 1, shape) - 1 / 3
    c = lax.rsqrt(9 * d)

    def attempt(carry):
        tries, value, done = carry
        normal_key, uniform_key = split(fold_in(key, tries))
        z = normal(normal_key, d.shape, d.dtype)
        t = c * z
        log_v = 3 * jnp.log1p(t)
        bound = z * z / 2 + d * (log_v - t * (3 + t * (3 + t)))
        ok = (t > -1) & (jnp.log(uniform(uniform_key, d.shape, d.dtype)) < bound)
        return tries + 1, jnp.where(done, value, log_v), done | ok

    start = (jnp.int32(0), jnp.zeros_like(d), ~jnp.isfinite(c))
    log_v = lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)[1]
    boost = jnp.log(uniform(boost_key, d.shape, d.dtype)) / shape
    return jnp.log(d) + log_v + jnp.where(small, boost, 0)
