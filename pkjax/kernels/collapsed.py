"""Seating with the masses and the parameters integrated out (Neal 2000, algorithm 3)."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax.components.base import Component, Rows
from pkjax.components.conjugate import Conjugate, Roster
from pkjax.components.groups import Groups
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.marginal import by_sizes
from pkjax.kernels.one_kernel import when
from pkjax.kernels.scan import Likelihood, Whole
from pkjax.kernels.seating import seat_rows
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture


@effects(leaves_stale=BOTH, in_turn=True, pads=True, heeds=("known",))
def seat_collapsed(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Seat each row by its density given each cluster's other rows."""
    state, rule = by_sizes(state, model.prior)
    likelihood = partial(predictive, as_conjugate(model.component), x)
    state, _, report = seat_rows(key, state, model, x, rule, likelihood=likelihood)
    return state, report


def as_conjugate(component: Component) -> Conjugate:
    if not component.is_conjugate:
        raise ValueError(
            f"Only a conjugate family's parameters can be integrated out, which this "
            f"{type(component).__name__} is not. Use the hybrid sampler."
        )
    return cast(Conjugate, component)


def predictive(family: Conjugate, x: Rows, state: State) -> tuple[Likelihood, Roster]:
    """A row that stays where it is costs no update. The roster is built afresh, as it drifts."""
    capacity = len(state.counts)
    slots = jnp.arange(capacity, dtype=jnp.int32)
    empty = empty_roster(family, x)

    def cells(row: Whole) -> Array:
        return lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False)

    def weigh(roster: Roster, row: Whole, old: Whole, alone: Bool[Array, ""]) -> tuple:
        # Taking a cluster's last row away would leave the base, and all the rounding besides.
        clear = lambda roster: jax.tree.map(partial(jnp.where, slots == old), empty, roster)  # noqa: E731
        roster = when(alone, clear, roster)
        return roster, family.log_predictive(roster, cells(row), (slots == old) & ~alone)

    def settle(
        roster: Roster, row: Whole, old: Whole, new: Whole, alone: Bool[Array, ""]
    ) -> Roster:
        def shift(roster: Roster) -> Roster:
            change = (slots == new).astype(x.dtype) - ((slots == old) & ~alone)
            return family.shift_row(roster, cells(row), change)

        return when(alone | (new != old), shift, roster)

    statistics = family.statistics(Groups(x, state.labels, capacity))
    return Likelihood(weigh, settle), family.roster(statistics)


@jax.jit  # traced once for a sweep's moves, and the compiler then keeps one copy
def empty_roster(family: Conjugate, x: Rows) -> Roster:
    """The roster of one slot with no rows."""
    return family.roster(family.no_statistics(1, x))
