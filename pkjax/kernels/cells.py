"""The moves of latent cells, whose values a chain carries in its extras."""

from dataclasses import dataclass
from typing import Any, NoReturn

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._backend.arrays import entry, select
from pkjax._backend.hints import Hints, hints_of
from pkjax._backend.unrolling import cumsum
from pkjax.components.base import Component, Params, Rows
from pkjax.components.rows import Data
from pkjax.kernels.effects import Effects, effects, effects_of
from pkjax.kernels.state import CELLS, Move, Report, State
from pkjax.model import Mixture
from pkjax.random.basic import split, uniform

_LEAST_OFFER = 0.005  # beside the likeliest slot's, since the likelihood that offers is rough


@effects(needs=("params",), takes_data=True, pads=True, heeds=("groups", "known"))
def update_cells(
    key: PRNGKeyArray, state: State, model: Mixture, data: Data
) -> tuple[State, Report]:
    """Move each latent cell within its bounds, given its cluster's parameters."""
    cells = model.component.move_cells(key, state.params, state.labels, data)
    return state._replace(extras=state.extras | {CELLS: cells}), {}


@dataclass(frozen=True)
class AssignWithCells:
    """Move each row's label together with its cells that are missing or have wide bounds.

    Otherwise the value drawn for such a cell would tie its row to the cluster that drew it. Each
    row is offered one slot, whatever the labels and latent values, and its cells are carried there.
    `assign`, a move that assigns rows at fixed parameters, then chooses between the two.
    """

    assign: Move

    @property
    def effects(self) -> Effects:
        return effects_of(self.assign)._replace(takes_data=True)

    @property
    def hints(self) -> Hints:
        return hints_of(self.assign)

    def __call__(
        self, key: PRNGKeyArray, state: State, model: Mixture, data: Data
    ) -> tuple[State, Report]:
        offer_key, assign_key = split(key)
        slots, dtype = len(state.counts), data.values.dtype
        old = jnp.minimum(state.labels, slots - 1)  # a row that pads has no slot
        rough = model.component.rough_log_likelihood(state.params, data)
        offers = jnp.nan_to_num(jnp.exp(rough - rough.max(0))) + _LEAST_OFFER
        ends = cumsum(offers, 0)
        point = uniform(offer_key, old.shape, dtype) * ends[-1]
        new = (ends[:-1] < point).sum(0, dtype=jnp.int32)
        cells, log_ratio = model.component.carry_rows(state.params, old, new, data)
        log_ratio += jnp.log(entry(offers, old) / entry(offers, new))
        log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, jnp.minimum(log_ratio, 1e30))
        choices = jnp.stack([old.astype(dtype), new.astype(dtype), log_ratio], 1)
        between = Mixture(model.prior, _TwoSlots())
        numbered = state._replace(params={"slot": jnp.arange(slots, dtype=dtype)})
        assigned, report = self.assign(assign_key, numbered, between, choices)
        cells = select(assigned.labels != state.labels, cells, data.values)
        return assigned._replace(
            params=state.params, extras=assigned.extras | {CELLS: cells}
        ), report


class _TwoSlots(Component):
    """Stands in for the family. A row holds its slot, another, and the other's log odds."""

    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        old, new, log_odds = (x[:, j, None] for j in range(3))
        slot = params["slot"]
        return jnp.where(slot == old, 0, jnp.where(slot == new, log_odds, -jnp.inf))

    def _only_weighs(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("AssignWithCells needs a move that assigns rows at fixed parameters.")

    draw_base = update_params = draw_rows = _only_weighs
