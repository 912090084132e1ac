"""Assignment with the masses and the parameters integrated out (Neal 2000, algorithm 3)."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax._backend.fused_loops import when
from pkjax._backend.hints import hints
from pkjax.components.base import Component, Rows
from pkjax.components.conjugate import CachedStatistics, Conjugate
from pkjax.components.groups import Groups
from pkjax.kernels.assignment.hybrid import assign_rows
from pkjax.kernels.assignment.marginal import by_sizes
from pkjax.kernels.assignment.scan import Likelihood, Whole
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture


@hints(in_turn=True)
@effects(leaves_stale=BOTH, pads=True, heeds=("known",))
def assign_collapsed(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Assign each row by its density given each cluster's other rows."""
    state, rule = by_sizes(state, model.prior)
    likelihood = partial(predictive, as_conjugate(model.component), x)
    state, _, report = assign_rows(key, state, model, x, rule, likelihood=likelihood)
    return state, report


def as_conjugate(component: Component) -> Conjugate:
    if not component.is_conjugate:
        raise ValueError(
            f"Only a conjugate family's parameters can be integrated out, which this "
            f"{type(component).__name__} is not. Use the hybrid sampler."
        )
    return cast(Conjugate, component)


def predictive(family: Conjugate, x: Rows, state: State) -> tuple[Likelihood, CachedStatistics]:
    """A row that stays where it is costs no update. The cache is built afresh, as it drifts."""
    capacity = len(state.counts)
    slots = jnp.arange(capacity, dtype=jnp.int32)
    empty = empty_cache(family, x)

    def cells(row: Whole) -> Array:
        return lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False)

    def weigh(cache: CachedStatistics, row: Whole, old: Whole, alone: Bool[Array, ""]) -> tuple:
        # Taking a cluster's last row away would leave the base, and all the rounding besides.
        clear = lambda cache: jax.tree.map(partial(jnp.where, slots == old), empty, cache)  # noqa: E731
        cache = when(alone, clear, cache)
        return cache, family.log_predictive(cache, cells(row), (slots == old) & ~alone)

    def settle(
        cache: CachedStatistics, row: Whole, old: Whole, new: Whole, alone: Bool[Array, ""]
    ) -> CachedStatistics:
        def shift(cache: CachedStatistics) -> CachedStatistics:
            change = (slots == new).astype(x.dtype) - ((slots == old) & ~alone)
            return family.shift_row(cache, cells(row), change)

        return when(alone | (new != old), shift, cache)

    statistics = family.statistics(Groups(x, state.labels, capacity))
    return Likelihood(weigh, settle), family.cache_statistics(statistics)


@jax.jit  # traced once for a sweep's moves, and the compiler then keeps one copy
def empty_cache(family: Conjugate, x: Rows) -> CachedStatistics:
    """The cache of one slot with no rows."""
    return family.cache_statistics(family.no_statistics(1, x))
