"""Streams of the empty atoms whose mass is above a level, in batches."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax._backend.unrolling import cumsum
from pkjax.priors.base import Scalar
from pkjax.priors.measures import Measure
from pkjax.random.basic import fold_in, uniform

BATCH = 64


class Batch(NamedTuple):
    """Some atoms' log masses, padded by -inf, and where their stream stands."""

    log_masses: Float[Array, " batch"]
    position: Any
    finished: Bool[Array, ""]
    exhausted: Bool[Array, ""]


class Stream(Protocol):
    def start(self) -> Any:
        """The position before the first batch."""

    def forecast(self, log_level: Scalar) -> Scalar:
        """About how many atoms it takes to be sure of all those above the level."""

    def next(self, key: PRNGKeyArray, position: Any, log_level: Scalar) -> Batch:
        """The batch after `position`."""


class LargestFirst(NamedTuple):
    """Poisson atoms of intensity c s^(-1-σ) e^-s / Γ(1-σ), thinned from a simpler process.

    That process drops s^(-1-σ) above 1 and e^-s below, so its tail inverts in closed form.
    """

    sigma: Scalar
    log_c: Scalar

    @property
    def _rate(self) -> Scalar:
        return jnp.exp(self.log_c - gammaln(1 - self.sigma))

    @property
    def _power(self) -> Scalar:
        return jnp.maximum(self.sigma, 1e-20)  # σ = 0 as a limit

    def start(self) -> tuple[Array, Scalar]:
        # The arrival time is kept as a count and a drift, so that long sums stay accurate.
        return jnp.int32(0), jnp.zeros_like(self.log_c)

    def forecast(self, log_level: Scalar) -> Scalar:
        below_one = jnp.expm1(-self._power * jnp.minimum(log_level, 0)) / self._power
        return self._rate * (jnp.exp(-jnp.exp(jnp.maximum(log_level, 0))) + below_one)

    def next(self, key: PRNGKeyArray, position: tuple[Array, Scalar], log_level: Scalar) -> Batch:
        count, drift = position
        waits, tests = jnp.log(uniform(key, (2, BATCH), drift.dtype))
        arrivals = drift - cumsum(waits)
        tail = (count.astype(drift.dtype) + arrivals) / self._rate
        large = tail < 1 / jnp.e
        small = -jnp.log1p(self._power * (tail - 1 / jnp.e)) / self._power
        log_s = jnp.where(large, jnp.log(-jnp.log(tail)), small)
        kept = tests < jnp.where(large, -(1 + self.sigma) * log_s, -jnp.exp(log_s))
        position = (count + BATCH, arrivals[-1] - BATCH)
        finished = ~(log_s[-1] >= log_level)
        return Batch(jnp.where(kept, log_s, -jnp.inf), position, finished, jnp.array(False))


class Sticks(NamedTuple):
    """Size-biased atoms broken from a surplus, until what is left lies below the level.

    The position is the log of what is left.
    """

    measure: Measure
    log_surplus: Scalar

    def start(self) -> Scalar:
        return self.log_surplus

    def forecast(self, log_level: Scalar) -> Scalar:
        return self.measure.num_sticks(self.log_surplus, log_level)

    def next(self, key: PRNGKeyArray, position: Scalar, log_level: Scalar) -> Batch:
        def break_one(carry: tuple) -> tuple:
            index, log_masses, log_rest, exhausted = carry
            new = self.measure.break_off(fold_in(key, index), log_rest)
            log_masses = log_masses.at[index].set(new.log_mass)
            return index + 1, log_masses, new.log_rest, exhausted | new.exhausted

        _, log_masses, log_rest, exhausted = lax.while_loop(
            lambda carry: (carry[0] < BATCH) & (carry[2] >= log_level),
            break_one,
            (jnp.int32(0), jnp.full(BATCH, -jnp.inf, position.dtype), position, jnp.array(False)),
        )
        return Batch(log_masses, log_rest, ~(log_rest >= log_level), exhausted)
