"""The moves of latent cells, whose values a chain carries in its extras."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from pkjax._arrays import select
from pkjax.components.data import Data
from pkjax.components.groups import count_labels
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.state import CELLS, Report, State
from pkjax.model import Mixture
from pkjax.random.basic import uniform


@effects(needs=("params",), takes_data=True, pads=True)
def update_cells(
    key: PRNGKeyArray, state: State, model: Mixture, data: Data
) -> tuple[State, Report]:
    """Move each latent cell within its bounds, given its cluster's parameters."""
    cells = model.component.move_cells(key, state.params, state.labels, data)
    return state._replace(extras=state.extras | {CELLS: cells}), {}


@effects(needs=BOTH, takes_data=True, pads=True)
def carry_rows(key: PRNGKeyArray, state: State, model: Mixture, data: Data) -> tuple[State, Report]:
    """Offer each row another cluster, to which its missing cells would move with it.

    Without this, the value drawn for a missing cell would tie its row to the cluster that drew it.
    Each cluster's first row stays, and stays the first, so the rows can all move at once.
    """
    old, n, capacity = state.labels, len(state.labels), len(state.counts)
    rows = jnp.arange(n, dtype=jnp.int32)
    first = jnp.full(capacity, n, jnp.int32).at[old].min(rows)
    log_masses = jnp.where(state.occupied, state.log_masses, -jnp.inf)
    ends = jnp.cumsum(jnp.exp(log_masses - log_masses.max()))
    pick, test = uniform(key, (2, n), data.values.dtype)
    new = (ends[:-1, None] < pick * ends[-1]).sum(0, dtype=jnp.int32)
    cells, log_ratio = model.component.carry_rows(state.params, old, new, data)
    moves = (
        (old < capacity) & (first[old] < rows) & (first[new] < rows) & (jnp.log(test) < log_ratio)
    )
    labels, cells = select(moves, (new, cells), (old, data.values))
    counts, extras = count_labels(labels, capacity), state.extras | {CELLS: cells}
    return state._replace(labels=labels, counts=counts, extras=extras), {}
