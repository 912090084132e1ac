"""The uniform, normal and gamma variates that everything else is built from."""

import hashlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from pkjax._backend.arrays import unfused
from pkjax._backend.forks import refuse_if_forked
from pkjax._backend.platforms import by_platform
from pkjax._backend.unrolling import short_map
from pkjax.random.numerics import horner, normal_quantile

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_STIR = np.uint32(0x7FEB352D)
_MOST_TAGS = 16
_GAMMA_TRIES = 16  # all fail with a chance under 1e-21, and the last then stands

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]


def _tied(*values: Any) -> Any:
    """Or a CPU's compiler would hoist a key's schedule out of a loop, in many pieces."""
    return by_platform(values, cpu=lax.optimization_barrier, default=lambda values: values)


@jax.jit
def _threefry(key: PRNGKeyArray, stream: Array | int, counters: UInt32[Array, "..."]) -> Words:
    """Two words for each counter, from JAX's own Threefry-2x32 (Salmon and others 2011).

    It is written out because on a CPU JAX runs its rounds as a loop, which is a third as fast
    and compiles to a dozen kernels at every use.
    """
    data, stream = _tied(jax.random.key_data(key), stream)
    k0, k1 = data[:2]
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    a = jnp.broadcast_to(k0 + jnp.asarray(stream).astype(jnp.uint32), counters.shape)
    b = k1 + counters
    for turn in range(1, 21):
        bits = np.uint32(_ROTATIONS[(turn - 1) % 8])
        a = lax.add(a, b)
        b = lax.shift_left(b, bits) | lax.shift_right_logical(b, np.uint32(32) - bits)
        b = lax.bitwise_xor(a, b)
        if turn % 4 == 0:
            a = lax.add(a, schedule[turn // 4 % 3])
            b = lax.add(b, schedule[(turn // 4 + 1) % 3] + np.uint32(turn // 4))
    return a, b


def _words(key: PRNGKeyArray, stream: Array | int, shape: tuple[int, ...]) -> Words:
    refuse_if_forked()
    return _threefry(key, stream, lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))


def _to_keys(data: UInt32[Array, "*keys 2"], like: PRNGKeyArray) -> PRNGKeyArray:
    typed = jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)
    return jax.random.wrap_key_data(data, impl="threefry2x32") if typed else data


def _hashed(words: Words) -> UInt32[Array, "*keys 2"]:
    # Without the barrier XLA fuses one hash into the next, and takes exponential time to compile.
    return lax.optimization_barrier(jnp.stack(words, -1))


def _stirred(key: PRNGKeyArray) -> UInt32[Array, "2"]:
    """A bijection of the key, to which a tag is then added for each new key.

    Threefry needs its keys only to differ, and a full hash for each would be a sixth of a sweep's
    program. The bijection keeps tags from commuting, so different paths end at different keys.
    """
    refuse_if_forked()
    data = jax.random.key_data(key)[:2]
    return lax.mul(lax.bitwise_xor(data, lax.shift_right_logical(data, np.uint32(16))), _STIR)


def _tag(number: int) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(str(number).encode()).digest()[:8], "<u4")


def split(key: PRNGKeyArray, num: int = 2) -> PRNGKeyArray:
    """New keys, whose variates are independent of each other's and of this one's."""
    if not 0 < num <= _MOST_TAGS:
        return _to_keys(_hashed(_words(key, 0, (num,))), key)
    tags = np.stack([*map(_tag, range(num))])
    return _to_keys(short_map(partial(jnp.add, _stirred(key)), tags), key)


def fold_in(key: PRNGKeyArray, data: Array | int) -> PRNGKeyArray:
    """A new key for each number. A Python integer gives another than an array that holds it."""
    if isinstance(data, int):
        return _to_keys(_stirred(key) + _tag(data), key)
    key, data = _tied(key, data)
    return _to_keys(_hashed(_threefry(key, 0, jnp.asarray(data).astype(jnp.uint32))), key)


def _to_uniform(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    return jnp.minimum((word.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def _to_normal(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    return normal_quantile(_to_uniform(word, dtype))


@jax.jit(static_argnums=(0, 2, 3, 4))
def _draw(
    transform: Callable[[Array, DTypeLike], Array],
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    paired: bool = False,
) -> Float[Array, "..."]:
    """One variate from each word, in a kernel of its own.

    On a CPU, LLVM walks every path through the hash's rounds once they are fused with a running
    maximum, and never finishes.
    """
    refuse_if_forked()
    size = math.prod(shape)

    def at(counters: Array, sides: Array) -> Array:
        first, second = _threefry(key, 0, counters)
        return transform(jnp.where(sides == 0, first, second), dtype)

    def in_pairs() -> Array:
        pairs = -(-size // 16) * 8 if size > 16 else -(-size // 2)  # in whole vectors
        index = partial(lax.broadcasted_iota, jnp.uint32, (pairs, 2))
        return unfused(lambda: at(index(0), index(1))).reshape(-1)[:size].reshape(shape)

    def one_by_one(shape: tuple[int, ...]) -> Array:
        places = lax.iota(jnp.uint32, size).reshape(shape)
        return at(places >> 1, places & 1)

    def flat() -> Array:  # a CPU's vectors span the last axis only
        return unfused(partial(one_by_one, (size,))).reshape(shape)

    usual = partial(unfused, partial(one_by_one, shape))
    return by_platform(cpu=in_pairs if paired else flat, default=usual)


def uniform(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike, *, paired: bool = False
) -> Float[Array, "..."]:
    """Uniform on the open interval (0, 1), spaced by 2**-32 near zero.

    If `paired`, a CPU works out each hash once for both its words. The variates are the same, and
    come sooner, but the program is slower to compile.
    """
    return _draw(_to_uniform, key, tuple(shape), np.dtype(dtype), paired)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    return _draw(_to_normal, key, tuple(shape), np.dtype(dtype))


def log_excess(t: Array, log1p_t: Array, d: Array) -> Array:
    """With G = d (1 + t)³ ~ Gamma(d + 1/3), the log density of z = 3 t √d over the normal's."""
    # Near zero the difference would be all rounding error, which a large d magnifies.
    series = jnp.square(t * t) * horner([-((-1) ** k) / k for k in range(10, 3, -1)], t)
    near = jnp.abs(t) < jnp.finfo(t.dtype).eps ** (1 / 7)
    return 3 * d * jnp.where(near, series, log1p_t - t * (1 - t * (1 / 2 - t / 3)))


def log_gamma(key: PRNGKeyArray, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The log of a Gamma(shape, 1) variate for each entry (Marsaglia and Tsang 2000).

    Over 95% of tries succeed at any shape, so a CPU's loop needs no bound. An accelerator makes
    the same tries at once, with no loop. A shape that is not positive and finite gives NaN.
    """
    shape = jnp.asarray(shape)
    valid = (shape > 0) & (shape < jnp.inf)
    small = shape < 1
    d = jnp.where(valid, jnp.where(small, shape + 1, shape), 1) - 1 / 3
    spread, power = lax.rsqrt(d) / 3, jnp.where(small, 1 / shape, 0)

    def try_each(stream: Array) -> tuple[Array, Array]:
        first, second = _words(key, stream, d.shape)
        t = spread * _to_normal(first, d.dtype)
        log_root = jnp.log1p(t)
        slack = log_excess(t, log_root, d) - jnp.log(_to_uniform(second, d.dtype))
        # Given success the slack is exponential, which is what a shape below one needs.
        return slack > 0, 3 * log_root - slack * power

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, found = carry
        # A kernel that writes where it reads takes one entry at a time on a CPU.
        fresh = unfused(lambda: jnp.where(*try_each(stream), jnp.nan))
        return stream + 1, jnp.where(jnp.isnan(found), fresh, found)

    def in_turn() -> Array:
        start = (jnp.int32(1), jnp.where(valid, jnp.nan, jnp.zeros_like(d)))
        return lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), attempt, start)[1]

    def at_once() -> Array:
        # The first success is found in one reduction, and made again, so that no try is stored.
        # It is not tested again, as another kernel may round otherwise.
        streams = lax.iota(jnp.int32, _GAMMA_TRIES) + 1
        first = jax.vmap(lambda own: jnp.where(try_each(own)[0], own, _GAMMA_TRIES))(streams)
        return try_each(first.min(0))[1]

    found = by_platform(cpu=in_turn, default=at_once)
    return jnp.where(valid, jnp.log(d) + found, jnp.nan)
