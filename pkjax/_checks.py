"""Checks of users' arguments, made on the host before anything compiles."""

import math
import numbers
import operator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pkjax._backend.forks import refuse_if_forked


@dataclass(frozen=True)
class Range:
    """An interval of the reals, open unless `closed_low` admits its lower end."""

    low: float = -math.inf
    high: float = math.inf
    closed_low: bool = False

    def __str__(self) -> str:
        return f"{'[' if self.closed_low else '('}{self.low:g}, {self.high:g})"

    def check(self, owner: str, name: str, value: Any) -> None:
        """Refuse a known value outside the range. A traced value cannot be checked."""
        if isinstance(value, jax.core.Tracer):
            return
        value = np.asarray(value)
        above = value >= self.low if self.closed_low else value > self.low
        if not np.all(above & (value < self.high)):
            raise ValueError(f"{owner}: {name} must lie in {self}, but is {value}.")


REAL = Range()
POSITIVE = Range(0)


def as_real(value: Any) -> Any:
    """A float, or a float64 array. A traced value passes through."""
    if isinstance(value, jax.core.Tracer):
        return value * 1.0
    try:
        array = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"Expected a number or an array of numbers, not {value!r}.") from None
    return float(array) if array.ndim == 0 else array


def as_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a whole number no smaller than `least`."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return count


def as_probability(prob: Any) -> float:
    if not isinstance(prob, numbers.Real) or not 0 < float(prob) < 1:
        raise ValueError(f"prob must lie between 0 and 1, as 0.95 does, but is {prob!r}.")
    return float(prob)


def words_of(seed: Any) -> np.ndarray | None:
    """The two words of an integer's key, which `jax.random.key` keeps only where x64 is on."""
    refuse_if_forked()
    if not isinstance(seed, int | np.integer) or isinstance(seed, bool):
        return None
    if not 0 <= seed < 2**64:
        raise ValueError(f"seed must lie in [0, 2**64), but is {seed}.")
    return np.array(divmod(int(seed), 2**32), np.uint32)


def as_key(seed: Any) -> jax.Array:
    """One typed JAX key from an integer or a key of either style."""
    if (words := words_of(seed)) is not None:
        seed = words
    if isinstance(seed, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key) and seed.shape == ():
            return seed  # type: ignore[return-value]
        if seed.dtype == np.uint32 and seed.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
    raise ValueError(f"seed must be an integer or one JAX key, but is {seed!r}.")


def as_generator(seed: Any) -> np.random.Generator:
    """NumPy's generator for an integer or a JAX key, or that which is given."""
    if isinstance(seed, np.random.Generator):
        return seed
    if (words := words_of(seed)) is not None:
        return np.random.default_rng(words)
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(seed))))
