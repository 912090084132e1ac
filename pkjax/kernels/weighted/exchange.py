"""Reseating the copies of weighted rows, between two slots at a time.

Given the two masses, the copies that the pair holds of each row divide binomially. Where that fills
or empties the first slot, the prior's weight for one more cluster decides whether it stands.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax._backend.arrays import EXACT, select
from pkjax._backend.batching import chain_by_chain
from pkjax._backend.hints import hints
from pkjax._backend.unrolling import cumsum
from pkjax.components.rows import Data
from pkjax.kernels.assignment.hybrid import empty_rule
from pkjax.kernels.assignment.scan import Rule, Whole
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.grouped.pool import pool_rule, settled
from pkjax.kernels.grouped.shared import renew_shared
from pkjax.kernels.grouped.sizes import concentration_of, draw_log_masses, sum_by_group
from pkjax.kernels.state import TALLIES, Report, State, count_rows, design_of, most_rows
from pkjax.kernels.weighted.binned import log_probabilities
from pkjax.kernels.weighted.tallies import Tallies, with_tallies
from pkjax.model import Mixture
from pkjax.random.basic import fold_in, split, uniform
from pkjax.random.binomial import binomial

_CHANGES = 4  # the steps of a sweep in which a cluster may be born or die
_BLIND = 0.1  # how often a partner is picked with no regard to overlap


class _Held(NamedTuple):
    tallies: Tallies
    log_masses: Float[Array, " slots"]
    carry: Any
    full: Bool[Array, ""]


@hints(in_turn=True)
@effects(needs=BOTH, takes_data=True, heeds=("groups", "known", "weights"))
def exchange_copies(
    key: PRNGKeyArray, state: State, model: Mixture, data: Data
) -> tuple[State, Report]:
    """Each cluster trades copies with one that it overlaps, and a few random slots do too."""
    shared_key, pool_key, step_key = split(key, 3)
    capacity, is_grouped = len(state.counts), design_of(state).groups is not None
    carry: Any = ()
    if is_grouped:
        state, model, weights = renew_shared(shared_key, state, model)
        rule, carry = pool_rule(pool_key, weights)
    else:
        rule = empty_rule(model.prior, state.latent, capacity, most_rows(state))
    log_like = log_probabilities(model.component, state.params, data)
    order = jnp.argsort(~state.occupied, stable=True).astype(jnp.int32)

    def step(turn: Whole, held: _Held) -> _Held:
        own_key, slot_key = split(fold_in(step_key, turn))
        may_change = turn >= state.num_clusters
        anywhere = (uniform(slot_key, (), log_like.dtype) * capacity).astype(jnp.int32)
        slot = jnp.where(may_change, jnp.minimum(anywhere, capacity - 1), order[turn % capacity])
        return _exchange(own_key, held, slot, may_change, rule, log_like, state, model)

    start = _Held(state.extras[TALLIES], state.log_masses, carry, state.occupied.all())
    # A step takes at most one weight from the pool and gives one, and the pool has one a slot.
    steps = state.num_clusters + min(_CHANGES, capacity)
    held = chain_by_chain(lambda: lax.fori_loop(jnp.int32(0), steps, step, start))
    state = with_tallies(state, held.tallies)._replace(log_masses=held.log_masses)
    if is_grouped:
        return settled(state, held.carry, weights, held.full)
    return state, {"overflow": held.full & (capacity < count_rows(state))}


def _exchange(
    key: PRNGKeyArray,
    held: _Held,
    slot: Whole,
    may_change: Bool[Array, ""],
    rule: Rule,
    log_like: Float[Array, "slots rows"],
    state: State,
    model: Mixture,
) -> _Held:
    test_key, group_key, copy_key = split(key, 3)
    design, (pick, test) = design_of(state), uniform(test_key, (2,), log_like.dtype)
    occupied = held.tallies.any(1)
    others = occupied & (jnp.arange(len(occupied)) != slot)

    # An empty slot borrows a mass from the surplus, and gives it back if it ends up empty.
    carry, log_mass = held.carry, held.log_masses[slot]
    without = carry
    if rule.on_join and rule.on_leave:
        carry, log_mass = rule.on_join(carry, jnp.where(occupied[slot], 2, 1), log_mass)
        without = rule.on_leave(carry, jnp.int32(0), log_mass)[0]
    log_masses = held.log_masses.at[slot].set(log_mass)
    log_filled = rule.log_empty(without, others.sum(dtype=jnp.int32)) - log_mass

    partner = _partner(pick, log_masses[:, None] + log_like, slot, others, design.weights)
    slots = jnp.stack([slot, partner])
    pair, log_own = held.tallies[slots], log_masses[slots, None]
    if design.groups is not None:
        pull = concentration_of(model) * jnp.exp(log_masses[slots])
        log_own = draw_log_masses(group_key, pull, sum_by_group(state, pair))[:, design.groups]
    first, second = log_own + log_like[slots]
    own = binomial(copy_key, pair.sum(0, dtype=jnp.int32), first - second)
    if design.known is not None:
        own = jnp.where(design.known < 0, own, pair[0])
    rest = pair[0] + pair[1] - own

    changes = own.any() != occupied[slot]
    log_ratio = jnp.where(own.any(), log_filled, -log_filled)
    accepted = others.any() & rest.any() & (~changes | may_change & (jnp.log(test) < log_ratio))
    pair = jnp.where(accepted, jnp.stack([own, rest]), pair)
    tallies = held.tallies.at[partner].set(pair[1]).at[slot].set(pair[0])
    is_filled = pair[0].any()
    full = held.full | is_filled & (others.sum() == len(others) - 1)
    return _Held(tallies, log_masses, select(is_filled, carry, without), full)


def _partner(
    pick: Float[Array, ""],
    log_terms: Float[Array, "slots rows"],
    slot: Whole,
    others: Bool[Array, " slots"],
    weights: Array,
) -> Whole:
    """One of the other clusters, by the copies that the slot would expect to trade with it.

    It must not look at the tallies, which the exchange changes.
    """
    log_terms = jnp.maximum(log_terms, jnp.finfo(log_terms.dtype).min / 2)
    shares = jax.nn.softmax(log_terms, 0, where=others.at[slot].set(True)[:, None])
    traded = jnp.matmul(shares, shares[slot] * weights.astype(shares.dtype), precision=EXACT)
    traded = jnp.where(others, jnp.nan_to_num(traded), 0)
    informed = traded / jnp.maximum(traded.sum(), jnp.finfo(traded.dtype).tiny)
    ends = cumsum(informed + others * (_BLIND / jnp.maximum(others.sum(), 1).astype(pick.dtype)))
    return jnp.argmax(others & (ends >= pick * ends[-1])).astype(jnp.int32)
