"""Splits and merges by sequential allocation, for rows in groups."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax.nn import log_sigmoid
from jax.scipy.special import logit
from jaxtyping import Array, PRNGKeyArray

from pkjax._backend.hints import hints
from pkjax.kernels.assignment.scan import Scalar, Whole
from pkjax.kernels.effects import effects
from pkjax.kernels.grouped.shared import weight_law
from pkjax.kernels.grouped.sizes import concentration_of, groups_of, own_sizes, with_own_sizes
from pkjax.kernels.split_merge.allocation import SIDES, Terms
from pkjax.kernels.split_merge.sequential import Allocate, Assignment, TermsFor
from pkjax.kernels.state import State, design_of
from pkjax.model import Mixture
from pkjax.priors.weights import Surplus
from pkjax.random.basic import fold_in, split, uniform


@hints(in_turn=True, ends_stage=True)
@effects(
    needs=("masses",),
    leaves_stale=("params",),
    heeds=("groups", "known"),
)
@dataclass(frozen=True)
class AllocateInGroups(Allocate):
    """A split cuts the cluster's shared weight at a uniform point, then allocates the rows."""

    def prior_terms(
        self, key: PRNGKeyArray, state: State, model: Mixture
    ) -> tuple[TermsFor, dict[str, Any]]:
        groups, concentration = groups_of(state), concentration_of(model)
        no_sizes = jnp.zeros((design_of(state).num_groups, SIDES), jnp.int32)
        of_group, put = partial(own_sizes, groups), partial(with_own_sizes, groups)

        def terms_for(
            assignment: Assignment, turn: Whole, first: Whole, second: Whole, clusters: Whole
        ) -> Terms:
            log_masses, merging = assignment.held["log_masses"], first != second
            share_key, jump_key = split(fold_in(key, 2 + turn))
            a, b = log_masses[first], log_masses[second]
            share = jnp.where(merging, a - b, logit(uniform(share_key, (), a.dtype)))
            log_total = jnp.where(merging, jnp.logaddexp(a, b), a)
            surplus = Surplus(assignment.held["log_surplus"], assignment.held["latent"])
            jump = weight_law(model).jump(jump_key, merging, clusters, log_total, share, surplus)
            pulls = concentration * jnp.exp(jnp.pad(jump.log_parts, (0, SIDES - 2)))
            pull = concentration * jnp.exp(jump.log_whole)

            def joins(sizes: Array, _: Whole) -> tuple[Array, Scalar]:
                own = sizes.astype(a.dtype)
                return jnp.log(own + pulls), jnp.log(own[0] + own[1] + pull)

            def jumped(target: Whole) -> dict[str, Any]:
                values = jnp.where(merging, jump.log_whole, jump.log_parts)
                after = log_masses.at[first].set(values[0]).at[target].set(values[1])
                log_surplus, scale = jump.surplus
                return {"log_masses": after, "log_surplus": log_surplus, "latent": scale}

            log_ratio = jump.log_ratio - log_sigmoid(share) - log_sigmoid(-share)
            return Terms(no_sizes, joins, log_ratio, jumped, of_group, put)

        held = {name: getattr(state, name) for name in ("log_masses", "log_surplus", "latent")}
        return terms_for, held
