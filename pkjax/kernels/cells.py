"""The moves of latent cells, whose values a chain carries in its extras."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from pkjax._arrays import select
from pkjax._unrolling import cumsum
from pkjax.components.data import Data
from pkjax.components.groups import by_label, count_labels
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.grouped.sizes import draw_group_masses
from pkjax.kernels.state import CELLS, Report, State, design_of
from pkjax.model import Mixture
from pkjax.random.basic import fold_in, uniform


@effects(needs=("params",), takes_data=True, pads=True, heeds=("groups", "known"))
def update_cells(
    key: PRNGKeyArray, state: State, model: Mixture, data: Data
) -> tuple[State, Report]:
    """Move each latent cell within its bounds, given its cluster's parameters."""
    cells = model.component.move_cells(key, state.params, state.labels, data)
    return state._replace(extras=state.extras | {CELLS: cells}), {}


@effects(needs=BOTH, takes_data=True, pads=True, heeds=("groups", "known"))
def carry_rows(key: PRNGKeyArray, state: State, model: Mixture, data: Data) -> tuple[State, Report]:
    """Offer each row another cluster, to which its missing cells would move with it.

    Without this, the value drawn for a missing cell would tie its row to the cluster that drew it.
    Each cluster's first row stays, and stays the first, so the rows can all move at once.
    """
    old, n, capacity = state.labels, len(state.labels), len(state.counts)
    rows = jnp.arange(n, dtype=jnp.int32)
    first = by_label("min", rows, old, capacity, n)
    design, log_masses = design_of(state), jnp.where(state.occupied, state.log_masses, -jnp.inf)
    if design.groups is not None:
        log_masses = draw_group_masses(fold_in(key, 0), state, model)[:, design.groups]
    ends = cumsum(jnp.exp(log_masses - log_masses.max(0)), 0)
    pick, test = uniform(key, (2, n), data.values.dtype)
    new = (ends[:-1].reshape(capacity - 1, ends.size // capacity) < pick * ends[-1]).sum(
        0, dtype=jnp.int32
    )
    cells, log_ratio = model.component.carry_rows(state.params, old, new, data)
    moves = (
        (old < capacity) & (first[old] < rows) & (first[new] < rows) & (jnp.log(test) < log_ratio)
    )
    if design.known is not None:
        moves &= design.known < 0
    labels, cells = select(moves, (new, cells), (old, data.values))
    counts, extras = count_labels(labels, capacity), state.extras | {CELLS: cells}
    return state._replace(labels=labels, counts=counts, extras=extras), {}
