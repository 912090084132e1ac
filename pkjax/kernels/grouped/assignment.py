"""The moves that reassign rows in groups. Each first draws the shared weights β afresh.

With its group's weights integrated out, a row joins cluster k with weight n_jk + αβ_k, and opens a
new one with α times the surplus.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from pkjax._backend.batching import chain_by_chain
from pkjax._backend.hints import hints
from pkjax._backend.platforms import by_platform
from pkjax.components.base import Component, Rows
from pkjax.kernels.assignment.collapsed import as_conjugate, predictive
from pkjax.kernels.assignment.hybrid import CPU_BLOCK, CPU_SCAN_CELLS
from pkjax.kernels.assignment.scan import Likelihood, LikelihoodAt, Scalar, Whole, scan_rows
from pkjax.kernels.effects import effects
from pkjax.kernels.grouped.blocked import sweep_groups_in_blocks
from pkjax.kernels.grouped.pool import pool_rule, settled
from pkjax.kernels.grouped.shared import renew_shared
from pkjax.kernels.grouped.sizes import (
    concentration_of,
    group_sizes,
    groups_of,
    own_sizes,
    with_own_sizes,
)
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture
from pkjax.random.basic import split, uniform

_HEEDS = ("groups", "known")
_ACCELERATOR_BLOCK = 8192  # each birth or death begins a block anew, so a longer one gains little


@effects(needs=("params",), renews=("masses",), heeds=_HEEDS)
@dataclass(frozen=True)
class AssignGroups:
    """Assign at the clusters' parameters: by default in blocks, unless the data are short."""

    in_blocks: bool | None = None

    def __call__(
        self, key: PRNGKeyArray, state: State, model: Mixture, x: Rows
    ) -> tuple[State, Report]:
        shared_key, pool_key, row_key, mass_key = split(key, 4)
        state, model, weights = renew_shared(shared_key, state, model)
        rule, pool = pool_rule(pool_key, weights)
        uniforms = uniform(row_key, (len(x),), x.dtype)

        def in_blocks(block: int) -> tuple:
            return sweep_groups_in_blocks(mass_key, rule, pool, state, model, x, uniforms, block)

        def in_turn() -> tuple:
            likelihood = partial(_at_params, model.component, x)
            grouped = partial(_in_groups, likelihood, concentration_of(model))
            return scan_rows(rule, pool, state, model.component, x, uniforms, grouped)

        def on_cpu() -> tuple:
            if self.in_blocks or x.size > CPU_SCAN_CELLS:
                return chain_by_chain(partial(in_blocks, CPU_BLOCK))
            return in_turn()

        if self.in_blocks is False:
            assigned, pool, full = in_turn()
        else:
            assigned, pool, full = by_platform(
                cpu=on_cpu, default=partial(in_blocks, _ACCELERATOR_BLOCK)
            )
        return settled(assigned, pool, weights, full)


@hints(in_turn=True)
@effects(renews=("masses",), leaves_stale=("params",), heeds=_HEEDS)
def assign_groups_collapsed(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Assign each row by its density given each cluster's other rows, from all the groups."""
    shared_key, pool_key, row_key = split(key, 3)
    state, model, weights = renew_shared(shared_key, state, model)
    likelihood = partial(predictive, as_conjugate(model.component), x)
    grouped = partial(_in_groups, likelihood, concentration_of(model))
    uniforms = uniform(row_key, (len(x),), x.dtype)
    rule, pool = pool_rule(pool_key, weights)
    state, pool, full = scan_rows(rule, pool, state, model.component, x, uniforms, grouped)
    return settled(state, pool, weights, full)


def _at_params(component: Component, x: Rows, state: State) -> tuple[Likelihood, Any]:
    table = component.log_likelihood(state.params, x)
    return Likelihood(lambda memory, row, *_: (memory, _row_of(table, row))), ()


def _in_groups(
    inner_at: LikelihoodAt, concentration: Scalar, state: State
) -> tuple[Likelihood, Any]:
    """The same likelihood, with each row's weights raised by the rows of its own group."""
    (inner, memory), groups = inner_at(state), groups_of(state)
    slots = jnp.arange(len(state.counts), dtype=jnp.int32)

    def sizes_for(sizes: Array, row: Whole) -> tuple[Array, Array]:
        """A row's own sizes are read a step early. Beside the update, XLA would copy them all."""
        return sizes, own_sizes(groups, sizes, jnp.minimum(row, len(groups) - 1))

    def weigh(held: tuple, row: Whole, old: Whole, alone: Array) -> tuple:
        memory, sizes, own = held
        memory, log_like = inner.weigh(memory, row, old, alone)
        return (memory, sizes, own - (slots == old)), log_like

    def settle(held: tuple, row: Whole, old: Whole, new: Whole, alone: Array) -> tuple:
        memory, sizes, own = held
        sizes = with_own_sizes(groups, sizes, row, own + (slots == new))
        return inner.settle(memory, row, old, new, alone), *sizes_for(sizes, row + 1)

    def reweigh(held: tuple, row: Whole, log_weights: Array) -> Array:
        own = held[2].astype(log_weights.dtype)
        raised = jnp.log(own / concentration + jnp.exp(log_weights))
        return jnp.where(own > 0, raised, log_weights)

    first = sizes_for(group_sizes(state).T, jnp.int32(0))
    return Likelihood(weigh, settle, reweigh), (memory, *first)


def _row_of(table: jax.Array, row: Whole) -> jax.Array:
    return lax.dynamic_index_in_dim(table, row, keepdims=False, allow_negative_indices=False)
