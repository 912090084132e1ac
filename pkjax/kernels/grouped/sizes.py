"""The rows of each group in each slot, and the groups' own weights given those."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from pkjax._backend.arrays import entry
from pkjax._backend.platforms import by_platform
from pkjax.components.groups import Groups
from pkjax.kernels.state import TALLIES, State, design_of
from pkjax.model import Mixture
from pkjax.priors.hierarchical import Hierarchical
from pkjax.random.basic import log_gamma

Sizes = Int[Array, "slots groups"]


def concentration_of(model: Mixture) -> Float[Array, ""]:
    return jnp.asarray(cast(Hierarchical, model.prior).concentration)


def groups_of(state: State) -> Int[Array, " rows"]:
    if (groups := design_of(state).groups) is None:
        raise ValueError("A Hierarchical prior needs each row's group. Pass groups= to pk.sample.")
    return jnp.asarray(groups)


def sum_by_group(state: State, values: Shaped[Array, "sets rows"]) -> Shaped[Array, "sets groups"]:
    by_group = Groups(values.T, groups_of(state), design_of(state).num_groups)

    def by_scatter() -> Array:
        return jax.ops.segment_sum(*by_group[:3]).T

    if not jnp.issubdtype(values.dtype, jnp.floating):
        return by_scatter()
    # A GPU would scatter in no fixed order, and so round differently from run to run.
    return by_platform(cpu=by_scatter, default=lambda: by_group.sum(lambda rows, _: rows).T)


def group_sizes(state: State) -> Sizes:
    if TALLIES in state.extras:
        return sum_by_group(state, state.extras[TALLIES])
    none = jnp.zeros((len(state.counts), design_of(state).num_groups), jnp.int32)
    return none.at[state.labels, groups_of(state)].add(1)


def own_sizes(
    groups: Int[Array, " rows"], sizes: Int[Array, "groups slots"], row: Int[Array, ""]
) -> Int[Array, " slots"]:
    """The sizes in that row's group."""
    return lax.dynamic_index_in_dim(sizes, entry(groups, row).astype(jnp.uint32), 0, False)


def with_own_sizes(
    groups: Int[Array, " rows"], sizes: Int[Array, "groups slots"], row: Int[Array, ""], own: Array
) -> Int[Array, "groups slots"]:
    return lax.dynamic_update_index_in_dim(sizes, own, entry(groups, row).astype(jnp.uint32), 0)


def draw_log_masses(
    key: PRNGKeyArray, pull: Float[Array, " slots"], sizes: Shaped[Array, "slots groups"]
) -> Float[Array, "slots groups"]:
    """Each group's unnormalised weights. `pull` is the concentration times the shared weights."""
    limits = jnp.finfo(pull.dtype)
    # The floors hold only what is already far too light for any row to choose.
    shapes = jnp.maximum(pull[:, None] + sizes.astype(pull.dtype), limits.tiny**0.5)
    return log_gamma(key, shapes)


def draw_group_masses(
    key: PRNGKeyArray, state: State, model: Mixture
) -> Float[Array, "slots groups"]:
    """The same for the state's clusters, with no weight on its empty slots."""
    pull = concentration_of(model) * jnp.exp(jnp.where(state.occupied, state.log_masses, 0))
    log_masses = draw_log_masses(key, pull, group_sizes(state))
    return jnp.where(state.occupied[:, None], log_masses, -jnp.inf)
