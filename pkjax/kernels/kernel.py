"""The one skeleton of every sampler: a list of moves, applied in turn."""

import operator
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import cast
from pkjax._checks import as_count
from pkjax.components.base import Rows
from pkjax.components.groups import count_labels
from pkjax.components.rows import Data, Design, Designed, parts_of, values_of, with_bounds
from pkjax.kernels.effects import check_heeded, check_order, effects_of
from pkjax.kernels.state import CELLS, DESIGN, Info, Move, Report, State, rows_for
from pkjax.model import Mixture
from pkjax.random.basic import split, uniform


class Kernel(eqx.Module):
    """A sampler for one chain. `init` and `step` are pure, and follow the data's dtype.

    Args:
        model: the mixture to sample.
        capacity: the number of slots.
        moves: what one sweep does, in order.
        setup: moves that `init` applies once, to put what they need in the state's `extras`.

    Raises:
        ValueError: for a bad capacity, or moves in an order that would read what is stale.
    """

    model: Mixture
    capacity: int = eqx.field(static=True, converter=lambda value: as_count("capacity", value))
    moves: tuple[Move, ...] = eqx.field(static=True)
    setup: tuple[Move, ...] = eqx.field(static=True, default=())

    def __check_init__(self) -> None:
        check_order(self.moves)

    def init(self, key: PRNGKeyArray, x: Any, labels: Int[Array, " rows"] | None = None) -> State:
        """A starting state.

        Args:
            key: a JAX random key.
            x: the encoded rows.
            labels: each row's slot, below the capacity. By default they are random.

        Returns:
            The state.

        Raises:
            ValueError: if the labels do not fit the rows or the slots.
        """
        data = self._as_data(x)
        x = values_of(data)
        model = cast(self.model, x.dtype)
        label_key, hyper_key, param_key, setup_key = split(key, 4)
        if labels is None:
            most = min(max(1, self.capacity // 2), model.prior.most_clusters or self.capacity)
            labels = _random_labels(label_key, len(x), most)
            if data.design.known is not None:
                labels = jnp.where(data.design.known < 0, labels, data.design.known)
        labels = _as_labels(labels, len(x), self.capacity)
        counts = count_labels(labels, self.capacity)
        hyperparameters = cast(model.prior.init_hyperparameters(hyper_key), x.dtype)
        hyperparameters |= model.component.init_hyperparameters(hyper_key, x.dtype)
        model = model.bind(hyperparameters)
        state = State(
            labels=labels,
            counts=counts,
            params=model.component.init_params(param_key, self.capacity, x),
            log_masses=jnp.log(jnp.maximum(counts, 1).astype(x.dtype)),
            log_surplus=None,
            latent=(),
            hyperparameters=hyperparameters,
            extras={CELLS: x} if model.component.has_latent_cells else {},
        )
        check_heeded(self.moves, data.design.given)
        n = data.design.copies or rows_for(model.prior, state)
        state = state._replace(latent=model.prior.init_latent(counts, n))
        return self._apply(self.setup, setup_key, state, data)[0]

    def step(self, key: PRNGKeyArray, state: State, x: Any) -> tuple[State, Info]:
        """Make one sweep.

        Args:
            key: a JAX random key.
            state: the chain's current state.
            x: the encoded rows.

        Returns:
            The new state, and an `Info`. The sweep was not exact if `info.overflow` is true.
        """
        state, report = self._apply(self.moves, key, state, self._as_data(x))
        known: dict[str, Any] = {name: report.pop(name) for name in Info._fields if name in report}
        return state, Info(num_clusters=state.num_clusters, **known, extras=report)

    def weights(
        self, key: PRNGKeyArray, state: State
    ) -> tuple[Float[Array, " slots"], Float[Array, ""], Bool[Array, ""]]:
        """The slots' weights and the surplus's, which sum to one.

        Args:
            key: a JAX random key.
            state: the chain's current state.

        Returns:
            The slots' weights, the surplus's weight, and a flag that is true if a bounded loop gave
            up.
        """
        log_masses = jnp.where(state.occupied, state.log_masses, -jnp.inf)
        peak = log_masses.max()
        masses = jnp.exp(log_masses - peak)
        log_occupied = peak + jnp.log(masses.sum())
        log_surplus, exhausted = state.log_surplus, jnp.array(False)
        if log_surplus is None:
            prior = cast(self.model.prior, masses.dtype).bind(state.hyperparameters)
            log_surplus, exhausted = prior.draw_log_surplus(
                key, state.latent, log_occupied, state.counts
            )
        log_total = jnp.logaddexp(log_occupied, log_surplus)
        return masses * jnp.exp(peak - log_total), jnp.exp(log_surplus - log_total), exhausted

    def _as_data(self, x: Any) -> Designed:
        rows, design = parts_of(x)
        if isinstance(rows, Data):
            return Designed(Data(*map(_as_rows, rows)), design)
        return Designed(self.model.component.as_data(_as_rows(rows), jnp), design)

    def _apply(
        self, moves: tuple[Move, ...], key: PRNGKeyArray, state: State, data: Designed
    ) -> tuple[State, Report]:
        model = cast(self.model, values_of(data).dtype)
        found = {"overflow": [jnp.array(False)], "exhausted": [jnp.array(False)]}
        for move, move_key in zip(moves, split(key, len(moves)), strict=True):
            x = state.extras.get(CELLS, values_of(data))
            own = effects_of(move)
            if own.takes_data:
                x = with_bounds(data.rows)._replace(values=x)
            bound = model if own.binds else model.bind(state.hyperparameters)
            state, report = move(move_key, _with_design(state, data.design), bound, x)
            state = _with_design(state, Design())
            for name, value in report.items():
                found.setdefault(name, []).append(value)
        return state, {name: _joined(values) for name, values in found.items()}


def _with_design(state: State, design: Design) -> State:
    """Moves find the design in the state. It is not carried, since all the chains share it."""
    extras = {name: value for name, value in state.extras.items() if name != DESIGN}
    return state._replace(extras=extras | {DESIGN: design} if design.given else extras)


def _joined(values: list[Array]) -> Array:
    if jnp.issubdtype(jnp.result_type(values[0]), jnp.floating):
        return sum(values[1:], values[0]) / len(values)
    return reduce(operator.or_, values)


def _as_rows(x: Any) -> Rows:
    x = x if isinstance(x, jax.Array) else jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def _as_labels(labels: Any, n: int, capacity: int) -> Int[Array, " rows"]:
    known = not isinstance(labels, jax.core.Tracer)
    if np.shape(labels) != (n,) or (known and not np.isin(labels, np.arange(capacity)).all()):
        raise ValueError(
            f"labels must be {n} whole numbers from 0 to {capacity - 1}, one for each row. "
            "Renumber them, or raise the capacity."
        )
    return jnp.asarray(labels, jnp.int32)


def _random_labels(key: PRNGKeyArray, n: int, most: int) -> Int[Array, " rows"]:
    """Rows dealt among 1 to `most` clusters, so that chains start far apart."""
    u = uniform(key, (n + 1,), jnp.float32)
    return (u[1:] * jnp.ceil(u[0] * most)).astype(jnp.int32)
