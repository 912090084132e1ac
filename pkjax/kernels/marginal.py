"""The marginal sampler's sweep, with the masses integrated out (Favaro and Teh 2013)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from pkjax.components.base import Rows
from pkjax.kernels.choice import entry
from pkjax.kernels.seating import empty_rule, seat_rows
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture
from pkjax.priors.base import Scalar


def seat_marginal(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Seat by each cluster's mean mass, given its size and the latent. The masses end stale."""
    n = len(x)
    # Tabulated once a sweep, so that the scan takes no logarithm and no zeta function.
    table = model.prior.log_join(state.latent, jnp.maximum(jnp.arange(n + 1, dtype=jnp.int32), 1))

    def resize(carry: Any, count: Int[Array, ""], _: Scalar) -> tuple[Any, Scalar]:
        return carry, entry(table, count)

    rule = empty_rule(model.prior, state.latent, len(state.counts), n)
    rule = rule._replace(on_leave=resize, on_join=resize)
    state, _, report = seat_rows(
        key, state._replace(log_masses=table[state.counts]), model, x, rule
    )
    return state, report
