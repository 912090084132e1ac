"""The conditional sampler's move: slice under the masses, then assign all rows at once.

Each row draws a level under its cluster's mass, and picks by likelihood among all the atoms
above that level (Walker 2007). Their number is heavy-tailed, so they pass by in batches. Each
row keeps a running pick, and only atoms that some row holds are stored.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import EXACT, select
from pkjax._backend.batching import chain_by_chain
from pkjax._backend.hints import hints
from pkjax._backend.unrolling import cumsum
from pkjax._checks import as_count
from pkjax.components.base import Component, Params, Rows
from pkjax.components.groups import count_labels
from pkjax.kernels.atoms import BATCH, LargestFirst, Sticks, Stream
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.state import Report, State
from pkjax.kernels.surplus import expose_surplus, hide_surplus
from pkjax.model import Mixture
from pkjax.priors.base import Scalar
from pkjax.random.basic import fold_in, split, uniform

WORK_LIMIT = 1_000_000
_MOST_WORK = 2_000_000_000  # atoms are counted in int32
_ROWS_AT_ONCE = 2048


class _Picks(NamedTuple):
    """The rows' running picks, and the atoms that they hold."""

    state: State
    log_seen: Float[Array, " rows"]  # each row's total weight on the atoms so far
    log_passed: Scalar  # the mass of the atoms so far that no row holds
    overflow: Bool[Array, ""]


@hints(nests_loops=True)
@effects(
    needs=BOTH,
)
@dataclass(frozen=True)
class AssignBySlices:
    """Assign by slices, streaming at most `work_limit` empty atoms.

    A sweep that needs more leaves the labels as they were, and reports `over_work_limit`.
    """

    work_limit: int = WORK_LIMIT

    def __post_init__(self) -> None:
        limit: Any = self.work_limit
        if isinstance(limit, float) and limit.is_integer():  # as in 1e7
            limit = int(limit)
        if as_count("work_limit", limit) > _MOST_WORK:
            raise ValueError(f"work_limit must be at most {_MOST_WORK:,}, but is {limit:,}.")
        object.__setattr__(self, "work_limit", int(limit))

    def __call__(
        self, key: PRNGKeyArray, state: State, model: Mixture, x: Rows
    ) -> tuple[State, Report]:
        open_key, assign_key, close_key = split(key, 3)
        if poisson := model.prior.empty_atoms(open_key, state.latent, state.counts):
            stream = LargestFirst(*(jnp.asarray(value, x.dtype) for value in poisson))
            picks, _, report = self._assign(assign_key, state, stream, model.component, x)
            return picks.state, report

        # Otherwise the empty atoms depend on each other through their sum, the surplus.
        state, opened = expose_surplus(open_key, state, model, x)
        sticks = Sticks(model.prior.measure(), state.log_surplus)  # type: ignore[arg-type]
        picks, log_rest, report = self._assign(assign_key, state, sticks, model.component, x)
        state = picks.state._replace(log_surplus=jnp.logaddexp(log_rest, picks.log_passed))
        state, closed = hide_surplus(close_key, state, model, x)
        report["exhausted"] |= opened["exhausted"] | closed["exhausted"]
        return state, report

    def _assign(
        self, key: PRNGKeyArray, state: State, stream: Stream, component: Component, x: Rows
    ) -> tuple[_Picks, Any, Report]:
        def assign() -> tuple[_Picks, Any, Report]:
            return _stream(key, state, stream, component, x, self.work_limit)

        # Side by side, every chain would do the work of the unluckiest.
        return chain_by_chain(assign)


def _stream(
    key: PRNGKeyArray, state: State, stream: Stream, component: Component, x: Rows, limit: int
) -> tuple[_Picks, Any, Report]:
    """The picks after every atom above the lowest level, the stream's end, and the flags."""
    depths, uniforms = uniform(fold_in(key, 0), (2, len(x)), x.dtype)
    levels = state.log_masses[state.labels] + jnp.log(depths)
    lowest = levels.min()

    none = jnp.full_like(levels, -jnp.inf)
    nothing = _Picks(state, none, none[0], jnp.array(False))
    log_masses = jnp.where(state.occupied, state.log_masses, -jnp.inf)
    choice, log_seen = _offer(component, state.params, log_masses, x, levels, nothing, uniforms)
    picks = _relabel(
        nothing._replace(log_seen=log_seen), jnp.where(choice < 0, state.labels, choice)
    )

    def take_batch(carry: tuple) -> tuple:
        done, picks, position, _, exhausted = carry
        mass_key, param_key, pick_key = split(fold_in(key, done + 1), 3)
        batch = stream.next(mass_key, position, lowest)
        params = component.draw_base(param_key, BATCH, x)
        uniforms = uniform(pick_key, (len(x),), x.dtype)
        choice, log_seen = _offer(component, params, batch.log_masses, x, levels, picks, uniforms)
        picks = picks._replace(log_seen=log_seen)
        picks = lax.cond(
            (choice >= 0).any(),
            lambda: _keep_picked(picks, params, batch.log_masses, choice),
            lambda: _pass_by(picks, batch.log_masses, jnp.ones(BATCH, bool)),
        )
        return done + 1, picks, batch.position, batch.finished, exhausted | batch.exhausted

    # A sweep that is sure to pass the limit is refused before the work is spent.
    most = jnp.where(stream.forecast(lowest) > limit, 0, -(-limit // BATCH))
    _, picks, position, finished, exhausted = lax.while_loop(
        lambda carry: ~carry[3] & (carry[0] < most),
        take_batch,
        (jnp.int32(0), picks, stream.start(), jnp.array(False), jnp.array(False)),
    )
    picks, position = select(finished, (picks, position), (nothing, stream.start()))
    overflow = picks.overflow & (len(state.counts) < len(x))
    report = {"overflow": overflow, "exhausted": exhausted, "over_work_limit": ~finished}
    return picks, position, report


def _offer(
    component: Component,
    params: Params,
    log_masses: Float[Array, " atoms"],
    x: Rows,
    levels: Float[Array, " rows"],
    picks: _Picks,
    uniforms: Float[Array, " rows"],
) -> tuple[Int[Array, " rows"], Float[Array, " rows"]]:
    """The atom that each row moves to, or -1 if it keeps its pick, and its new total weight."""

    size = len(log_masses)
    atoms = lax.broadcasted_iota(jnp.int32, (size, 1), 0)

    def offer(rows: Rows, levels: Array, log_seen: Array, uniforms: Array) -> tuple[Array, Array]:
        log_like = component.log_likelihood(params, rows).T
        log_like = jnp.where(log_masses[:, None] >= levels, log_like, -jnp.inf)
        peak = jnp.maximum(jnp.maximum(log_like.max(0), log_seen), jnp.finfo(x.dtype).min)
        weights = jnp.exp(log_like - peak)
        ends = jnp.matmul(jnp.tri(size, dtype=x.dtype), weights, precision=EXACT)
        total = ends[-1] + jnp.exp(log_seen - peak)
        choice = jnp.where((ends >= uniforms * total) & (weights > 0), atoms, size).min(0)
        return jnp.where(choice < size, choice, -1), peak + jnp.log(total)

    rows = (x, levels, picks.log_seen, uniforms)
    if len(x) <= _ROWS_AT_ONCE:
        return offer(*rows)
    one_row = lambda row: [out[0] for out in offer(*(a[None] for a in row))]  # noqa: E731
    choice, log_seen = lax.map(one_row, rows, batch_size=_ROWS_AT_ONCE)
    return choice, log_seen


def _pass_by(picks: _Picks, log_masses: Float[Array, " atoms"], which: Array) -> _Picks:
    log_passed = jnp.logaddexp(picks.log_passed, logsumexp(log_masses, where=which))
    return picks._replace(log_passed=log_passed)


def _relabel(picks: _Picks, labels: Int[Array, " rows"]) -> _Picks:
    """Free the slots that no row holds now. A label past the last slot holds none."""
    state = picks.state
    counts = count_labels(labels, len(state.counts) + 1)[:-1]
    picks = _pass_by(picks, state.log_masses, state.occupied & (counts == 0))
    return picks._replace(state=state._replace(labels=labels, counts=counts))


def _keep_picked(
    picks: _Picks, params: Params, log_masses: Float[Array, " batch"], choice: Int[Array, " rows"]
) -> _Picks:
    """Give each atom of the batch that some row picked a free slot."""
    capacity, moved = len(picks.state.counts), choice >= 0
    picks = _relabel(picks, jnp.where(moved, capacity, picks.state.labels))
    state = picks.state
    sizes = count_labels(jnp.where(moved, choice, BATCH), BATCH + 1)[:-1]
    # The j-th picked atom takes the j-th free slot.
    free_so_far = cumsum(~state.occupied, dtype=jnp.int32)
    rank = cumsum(sizes > 0, dtype=jnp.int32)
    slots = jnp.where(sizes > 0, (free_so_far[:, None] < rank).sum(0, dtype=jnp.int32), capacity)
    params, kept_masses, counts = jax.tree.map(
        lambda old, new: old.at[slots].set(new, mode="drop"),
        (state.params, state.log_masses, state.counts),
        (params, log_masses, sizes),
    )
    labels = jnp.where(moved, jnp.minimum(slots[choice], capacity - 1), state.labels)
    state = state._replace(labels=labels, counts=counts, params=params, log_masses=kept_masses)
    picks = picks._replace(state=state, overflow=picks.overflow | state.occupied.all())
    return _pass_by(picks, log_masses, sizes == 0)
