"""The marginal sampler's sweep, with the masses integrated out (Favaro and Teh 2013)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import entry
from pkjax.components.base import Rows
from pkjax.kernels.assignment.hybrid import assign_rows, empty_rule
from pkjax.kernels.assignment.scan import Rule
from pkjax.kernels.effects import effects
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture
from pkjax.priors.base import Latent, Prior, Scalar


@effects(needs=("params",), leaves_stale=("masses",), pads=True, heeds=("known",))
def assign_marginal(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Assign by each cluster's mean mass, given its size and the latent."""
    state, rule = by_sizes(state, model.prior)
    state, _, report = assign_rows(key, state, model, x, rule)
    return state, report


def by_sizes(state: State, prior: Prior) -> tuple[State, Rule]:
    """The state with each mass at its mean, and the rule that keeps it so as the sizes change."""
    n = len(state.labels)
    table = log_joins(prior, state.latent, n)

    def resize(carry: Any, count: Int[Array, ""], _: Scalar) -> tuple[Any, Scalar]:
        return carry, entry(table, count)

    rule = empty_rule(prior, state.latent, len(state.counts), n)
    state = state._replace(log_masses=table[state.counts])
    return state, rule._replace(on_leave=resize, on_join=resize)


def log_joins(prior: Prior, latent: Latent, n: int) -> Float[Array, " sizes"]:
    """By size, tabulated once a sweep so that a scan takes no logarithm and no zeta function."""
    return prior.log_join(latent, jnp.maximum(jnp.arange(n + 1, dtype=jnp.int32), 1))
