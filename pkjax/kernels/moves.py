"""The moves that leave the labels alone."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from pkjax._backend.arrays import select, unfused
from pkjax.components.base import Rows
from pkjax.components.groups import Groups
from pkjax.kernels.effects import effects
from pkjax.kernels.state import NO_SLOT, TALLIES, Report, State, rows_for
from pkjax.model import Mixture
from pkjax.random.basic import split


@effects(leaves_stale=("masses",), pads=True, heeds=("groups", "known", "weights"))
def update_latent(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Move the prior's latent with the masses integrated out, which leaves them stale."""
    n = rows_for(model.prior, state)
    latent, exhausted = model.prior.update_latent(key, state.latent, state.counts, n)
    return state._replace(latent=latent), {"exhausted": exhausted}


@effects(renews=("masses",), pads=True, heeds=("groups", "known", "weights"))
def draw_masses(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Draw every mass afresh. An empty slot gets the mass that its first row would find."""
    sizes = jnp.maximum(state.counts, 1)
    log_masses, exhausted = model.prior.draw_log_masses(key, state.latent, sizes)
    return state._replace(log_masses=log_masses), {"exhausted": exhausted}


@effects(renews=("masses",), pads=True, heeds=("groups", "known", "weights"))
def move_masses(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """`draw_masses`, or a move from the last masses where the prior has one that mixes faster."""
    if model.prior.hyperpriors:  # their move leaves any prior's masses stale
        return draw_masses(key, state, model, x)
    log_masses, exhausted = model.prior.move_log_masses(
        key, state.latent, state.log_masses, state.counts
    )
    return state._replace(log_masses=log_masses), {"exhausted": exhausted}


@effects(renews=("params",), pads=True, heeds=("groups", "known", "weights"))
def update_params(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Move the clusters' parameters, and refill the empty slots from the base measure."""
    params, exhausted = model.component.update_params(key, state.params, by_slot(state, x))
    params = unfused(lambda: params)
    return state._replace(params=params), {"exhausted": exhausted}


@effects(needs=("params",), pads=True, heeds=("groups", "known", "weights"))
def move_params(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """`update_params`, or a move from the last ones where the family has one that mixes faster."""
    params, exhausted = model.component.move_params(key, state.params, by_slot(state, x))
    return state._replace(params=params), {"exhausted": exhausted}


@effects(heeds=("groups", "known", "weights"))
def refill_empty_slots(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Draw the empty slots afresh. New slots need it, since a `move_` may keep what it finds."""
    mass_key, param_key = split(key)
    fresh, report = draw_masses(mass_key, state, model, x)
    base = model.component.draw_base(param_key, len(state.counts), x)
    log_masses, params = select(
        state.occupied, (state.log_masses, state.params), (fresh.log_masses, base)
    )
    return state._replace(log_masses=log_masses, params=params), report


def by_slot(state: State, x: Rows) -> Groups:
    """The rows in their slots. A weighted row stands in every slot, as often as it has copies."""
    capacity = len(state.counts)
    if TALLIES not in state.extras:
        return Groups(x, state.labels, capacity, counts=state.counts)
    tallies = state.extras[TALLIES]
    labels = jnp.where(tallies > 0, jnp.arange(capacity, dtype=jnp.int32)[:, None], NO_SLOT)
    rows = jnp.broadcast_to(x, (capacity, *x.shape)).reshape(-1, *x.shape[1:])
    return Groups(rows, labels.ravel(), capacity, tallies.ravel().astype(x.dtype), state.counts)
