"""The surplus during a grouped sweep, with all its randomness drawn beforehand.

A death puts its weight in a pool. A birth picks among the pool and the untouched rest in proportion
to weight, and successive picks from the rest are its atoms in size-biased order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax._backend.arrays import entry
from pkjax._backend.fused_loops import when
from pkjax._backend.unrolling import cumsum, running_sum
from pkjax.kernels.assignment.scan import Rule, Scalar, Whole
from pkjax.kernels.state import Report, State, count_rows
from pkjax.priors.weights import Weights
from pkjax.random.basic import uniform


class Pool(NamedTuple):
    """The log weights freed so far, and the total of those and the rest."""

    freed: Float[Array, " slots"]
    log_total: Scalar
    deaths: Whole
    births: Whole
    picked: Whole  # of the rest's atoms


def pool_rule(key: PRNGKeyArray, weights: Weights) -> tuple[Rule, Pool]:
    """The rule that shares the surplus among the empty slots, and its first carry."""
    capacity, log_surplus = len(weights.sticks), weights.surplus.log_weight
    log_left = log_surplus + cumsum(jnp.pad(jax.nn.log_sigmoid(-weights.sticks), (1, 0)))
    log_atoms = log_left[:-1] + jax.nn.log_sigmoid(weights.sticks)
    picks = uniform(key, (capacity,), log_left.dtype)
    places = jnp.arange(capacity, dtype=jnp.int32)

    def log_empty(pool: Pool, others: Whole) -> Scalar:
        return pool.log_total - jnp.log(jnp.maximum(capacity - others, 1).astype(picks.dtype))

    def give(held: tuple[Pool, Scalar]) -> tuple[Pool, Scalar]:
        pool, log_weight = held
        freed = jnp.where(places == pool.deaths, log_weight, pool.freed)
        log_total = _log_sum(freed, entry(log_left, pool.picked))
        return pool._replace(freed=freed, log_total=log_total, deaths=pool.deaths + 1), log_weight

    def take(held: tuple[Pool, Scalar]) -> tuple[Pool, Scalar]:
        pool, last = held[0], capacity - 1
        ends = running_sum(jnp.exp(pool.freed - pool.log_total))
        passed = (ends >= entry(picks, jnp.minimum(pool.births, last))) & (pool.freed > -jnp.inf)
        # Where the rest is nothing, rounding must not send a pick past the pool's end.
        is_spent = entry(log_left, pool.picked) == -jnp.inf
        place = jnp.where(passed.any(), passed.argmax(), pool.freed.argmax()).astype(jnp.int32)
        from_pool = passed.any() | is_spent
        fresh = entry(log_atoms, jnp.minimum(pool.picked, last))
        freed = jnp.where(from_pool & (places == place), -jnp.inf, pool.freed)
        picked = jnp.minimum(pool.picked + ~from_pool, capacity)
        log_total = _log_sum(freed, entry(log_left, picked))
        after = Pool(freed, log_total, pool.deaths, pool.births + 1, picked)
        return after, jnp.where(from_pool, entry(pool.freed, place), fresh)

    rule = Rule(
        log_empty,
        on_leave=lambda pool, count, log_weight: when(count == 0, give, (pool, log_weight)),
        on_join=lambda pool, count, log_weight: when(count == 1, take, (pool, log_weight)),
    )
    none = jnp.int32(0)
    return rule, Pool(jnp.full_like(picks, -jnp.inf), log_surplus, none, none, none)


def settled(
    state: State, pool: Pool, weights: Weights, no_empty_slot: Bool[Array, ""]
) -> tuple[State, Report]:
    """The state after a sweep. More births or deaths than slots would have outrun the pool."""
    capacity = len(state.counts)
    full = no_empty_slot | state.occupied.all() | (jnp.maximum(pool.births, pool.deaths) > capacity)
    report = {"overflow": full & (capacity < count_rows(state)), "exhausted": weights.exhausted}
    return state._replace(log_surplus=pool.log_total), report


def _log_sum(log_terms: Float[Array, " slots"], log_more: Scalar) -> Scalar:
    peak = jnp.maximum(jnp.maximum(log_terms.max(), log_more), jnp.finfo(log_more.dtype).min)
    return peak + jnp.log(jnp.exp(log_terms - peak).sum() + jnp.exp(log_more - peak))
