"""What one particle does: start from the prior, take in a row, and sweep the rows seen so far.

A particle is a chain's state, in which a row not yet seen has the label `NO_SLOT`.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import join
from pkjax._hyperpriors import from_line, to_line
from pkjax.components.base import Component, Params, Rows
from pkjax.components.rows import Data, parts_of, values_of, with_bounds
from pkjax.fitting.evidence.cells import Row, draw_in_cluster, draw_uniformly
from pkjax.fitting.evidence.urns import FirstRows, Urn, grouped_urn, plain_urn
from pkjax.kernels.assignment.collapsed import as_conjugate
from pkjax.kernels.cells import AssignWithCells
from pkjax.kernels.effects import effects, effects_of
from pkjax.kernels.grouped.assignment import AssignGroups
from pkjax.kernels.hyperparameters import update_base
from pkjax.kernels.moves import by_slot
from pkjax.kernels.samplers import collapsed, marginal
from pkjax.kernels.state import CELLS, DESIGN, NO_SLOT, Report, State, count_rows
from pkjax.model import Mixture
from pkjax.priors.base import Scalar
from pkjax.priors.hierarchical import Hierarchical
from pkjax.random.basic import fold_in, split, uniform

_BASE_DRAWS = 64  # candidates for a new cluster, where the family cannot integrate them out
_BASE_MOVES = 4
_SPLITS = 4


class Outcome(NamedTuple):
    """A particle after a step, with the log of the factor by which its weight grows."""

    state: State
    log_weight: Scalar
    overflow: Bool[Array, ""]
    exhausted: Bool[Array, ""]


def start(key: PRNGKeyArray, model: Mixture, data: Any, capacity: int) -> Outcome:
    """No rows, and unknowns from their priors. One that the dtype cannot hold has no weight."""
    x, (own_key, latent_key, param_key) = values_of(data), split(key, 3)
    unknowns, is_held = {}, jnp.array(True)
    for index, (name, law) in enumerate(sorted(model.hyperpriors.items())):
        value = law.sample(fold_in(own_key, index)).astype(x.dtype)
        is_held &= jnp.isfinite(from_line(law, to_line(law, value))[1])
        unknowns[name] = value
    usual = model.component.init_hyperparameters(own_key, x.dtype)
    usual |= model.prior.init_hyperparameters(own_key)
    unknowns = {
        name: jnp.where(is_held, value, usual[name].astype(x.dtype))
        for name, value in unknowns.items()
    }
    bound, counts = model.bind(unknowns), jnp.zeros(capacity, jnp.int32)
    zero = jnp.zeros((), x.dtype)
    if isinstance(bound.prior, Hierarchical):
        latent, log_surplus, exhausted = zero, zero, jnp.array(False)
    else:  # the first row's partition is known, so its latent may be drawn now
        latent, exhausted = bound.prior.draw_latent(latent_key, counts.at[0].set(1), 1)
        log_surplus = None
    state = State(
        labels=jnp.full(len(x), NO_SLOT, jnp.int32),
        counts=counts,
        params=bound.component.init_params(param_key, capacity, x),
        log_masses=jnp.zeros(capacity, x.dtype),
        log_surplus=log_surplus,
        latent=latent,
        hyperparameters=unknowns,
        extras={CELLS: x} if model.component.has_latent_cells else {},
    )
    return Outcome(state, jnp.where(is_held, zero, -jnp.inf), jnp.array(False), exhausted)


def take_row(
    key: PRNGKeyArray, state: State, model: Mixture, data: Any, at: Int[Array, ""], is_wide: bool
) -> Outcome:
    """Assign row number `at`. Its weight is an unbiased estimate of its predictive density.

    A row `is_wide` if it has a latent cell that a uniform draw would serve badly.
    """
    urn_key, row_key, slot_key = split(key, 3)
    rows, design = parts_of(data)
    if isinstance(model.prior, Hierarchical):
        designed = state._replace(extras=state.extras | {DESIGN: design})
        urn = grouped_urn(urn_key, designed, model, at)
        urn = urn._replace(state=urn.state._replace(extras=state.extras))
    else:
        urn = plain_urn(state, model)
    state, family = urn.state, model.component.bind(urn.state.hyperparameters)
    x, row = state.extras.get(CELLS, values_of(rows)), Data(*(a[at] for a in with_bounds(rows)))

    empty = ~state.occupied
    spare = jnp.argmax(jnp.where(empty, uniform(slot_key, empty.shape, x.dtype), -1))
    if family.is_conjugate and not is_wide:
        slot, cells, log_weight = _collapsed(row_key, urn, family, x, row, spare)
    else:
        slot, cells, log_weight, params = _at_params(row_key, urn, family, x, row, spare, is_wide)
        state = state._replace(params=params)
    state = state._replace(
        labels=state.labels.at[at].set(slot.astype(jnp.int32)),
        counts=state.counts.at[slot].add(1),
        extras={CELLS: x.at[at].set(cells)} if CELLS in state.extras else {},
    )
    return Outcome(state, log_weight, ~empty.any(), urn.exhausted)


def sweep(key: PRNGKeyArray, state: State, model: Mixture, data: Any, seen: Scalar) -> Outcome:
    """A sweep that keeps the posterior given the `seen` rows, of which there are two or more."""
    if not model.prior.takes_traced_rows:
        model = Mixture(FirstRows(model.prior, seen), model.component)
    sampler = partial(collapsed, split_merge=_SPLITS) if model.component.is_conjugate else marginal
    kernel = sampler(model, len(state.counts))
    others: dict[Any, Any] = {
        update_base: _update_base_often,
        # The groups' sweep in blocks would read the rows not yet seen.
        AssignWithCells(AssignGroups()): AssignWithCells(AssignGroups(in_blocks=False)),
    }
    kernel = replace(kernel, moves=tuple(others.get(move, move) for move in kernel.moves))
    state, info = kernel.step(key, state, data)
    overflow = info.overflow & (len(state.counts) < count_rows(state))
    return Outcome(state, jnp.zeros_like(seen), overflow, info.exhausted)


@effects(**effects_of(update_base)._asdict())
def _update_base_often(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Early rows shift the base's unknowns further than one step of each can follow."""

    def once(values: dict[str, Array], key: PRNGKeyArray) -> tuple[dict[str, Array], Array]:
        moved, report = update_base(key, state._replace(hyperparameters=values), model, x)
        return moved.hyperparameters, report["exhausted"]

    values, exhausted = jax.lax.scan(once, state.hyperparameters, split(key, _BASE_MOVES))
    return state._replace(hyperparameters=values), {"exhausted": exhausted.any()}


def _collapsed(
    key: PRNGKeyArray, urn: Urn, component: Component, x: Rows, row: Data, spare: Array
) -> tuple[Int[Array, ""], Row, Scalar]:
    family, (cell_key, pick_key) = as_conjugate(component), split(key)
    cells, log_q = draw_uniformly(cell_key, row)
    cache = family.cache_statistics(family.statistics(by_slot(urn.state, x)))
    log_like = family.log_predictive(cache, cells, jnp.zeros(len(urn.log_join), bool))
    log_p = _possible(urn.log_join.at[spare].set(urn.log_open), log_like)
    return _pick(pick_key, log_p), cells, logsumexp(log_p) - log_q


def _at_params(
    key: PRNGKeyArray,
    urn: Urn,
    family: Component,
    x: Rows,
    row: Data,
    spare: Array,
    is_wide: bool,
) -> tuple[Int[Array, ""], Row, Scalar, Params]:
    param_key, base_key, cell_key, pick_key = split(key, 4)
    params, slots = urn.state.params, len(urn.log_join)
    if family.is_conjugate:  # the collapsed rows before this one left them stale
        params = family.update_params(param_key, params, by_slot(urn.state, x))[0]
    candidates = join(params, family.draw_base(base_key, _BASE_DRAWS, x))
    log_prior = jnp.append(
        urn.log_join, jnp.full(_BASE_DRAWS, urn.log_open - math.log(_BASE_DRAWS))
    )
    if is_wide:
        log_like = family.log_probability(candidates, Data(*(a[None] for a in row)))[0]
    else:
        cells, log_q = draw_uniformly(cell_key, row)
        log_like = family.log_likelihood(candidates, cells[None])[0]
    log_p = _possible(log_prior, log_like)
    picked = _pick(pick_key, log_p)
    own = jax.tree.map(lambda a: a[picked][None], candidates)
    if is_wide:  # the probability of several cells is approximate, so it only guides the choice

        def log_likelihood(cells: Row) -> Scalar:
            return family.log_likelihood(own, cells[None])[0, 0]

        cells, log_q = draw_in_cluster(cell_key, log_likelihood, row)
        log_q += log_like[picked] - log_likelihood(cells)
    slot, log_total = jnp.where(picked < slots, picked, spare), logsumexp(log_p)
    params = jax.tree.map(lambda a, new: a.at[slot].set(new[0]), params, own)
    return slot, cells, jnp.where(log_total > -jnp.inf, log_total - log_q, -jnp.inf), params


def _possible(log_prior: Float[Array, " k"], log_like: Float[Array, " k"]) -> Float[Array, " k"]:
    """An empty slot's parameters may be anything, and so may its likelihood."""
    return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + log_like)


def _pick(key: PRNGKeyArray, log_p: Float[Array, " k"]) -> Int[Array, ""]:
    return jnp.argmax(log_p - jnp.log(-jnp.log(uniform(key, log_p.shape, log_p.dtype))))
