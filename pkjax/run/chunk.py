"""The compiled programs of a run: starting the chains, filling new slots, and a chunk of draws.

In a `batch` each chain has a kernel and data of its own, which lead with the chains. With a
`microbatch`, a device works on only so many chains at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int, PRNGKeyArray, UInt32

from pkjax._backend.arrays import narrowest_int, zeros_like
from pkjax._backend.microbatches import in_microbatches
from pkjax._backend.placement import CHAINS, SHARED
from pkjax._backend.platforms import chosen_shape
from pkjax._backend.tape import Tape
from pkjax.components.base import Rows
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.moves import refill_empty_slots
from pkjax.kernels.state import SIZES, Info, State
from pkjax.posterior.draws import NUM_STARTS
from pkjax.random.basic import fold_in, split

RECORDS = PartitionSpec(None, "chains")

Seed = UInt32[Array, "2"]


class Span(NamedTuple):
    """What a chunk is to do. These are traced, so that no choice of them compiles anew."""

    sweeps_done: Any
    num_draws: Any
    thin: Any
    keep: Any  # whether anyone will look at the draws
    # An accelerator records whole only the draw numbered `first`, and each `stride`-th after it.
    first: Any = np.int32(0)
    stride: Any = np.int32(1)


class Length(NamedTuple):
    """The most draws that a chunk records, and the most of them that it records whole."""

    draws: int
    whole: int


class Record(NamedTuple):
    """Draws, as arrays by name. Members of a group are named like "params/loc"."""

    scalars: dict[str, Any]  # stored for every draw
    whole: dict[str, Any]  # stored while memory allows


class Tally(NamedTuple):
    """What happened to each chain in a chunk. Each of the three flags ends the chunk."""

    sweeps: Any
    peak_clusters: Any
    exhausted: Any
    overflow: Any
    over_work_limit: Any
    not_finite: Any

    @property
    def stopped(self) -> Any:
        return self.overflow | self.over_work_limit | self.not_finite


@jax.jit
def start_chain(kernel: Kernel, seed: Seed, index: Array, x: Rows, labels: Array) -> State:
    """One chain's first state."""
    return kernel.init(streams_of(seed, index % NUM_STARTS)[0], x, labels)


@partial(jax.jit, static_argnames=("mesh", "batch", "microbatch"))
def start_chains(
    kernel: Kernel,
    seed: Seed,
    indices: Int[Array, " chains"],
    x: Rows,
    labels: Int[Array, "chains rows"],
    *,
    mesh: Mesh | None = None,
    batch: bool = False,
    microbatch: int | None = None,
) -> State:
    """Every chain's first state."""
    axis, own = (0, CHAINS) if batch else (None, SHARED)
    start = in_microbatches(start_chain, microbatch, (axis, None, 0, axis, 0))
    specs = (own, SHARED, CHAINS, own, CHAINS)
    return _on_each_device(start, mesh, specs, CHAINS)(kernel, seed, indices, x, labels)


@partial(jax.jit, static_argnames=("mesh", "batch", "microbatch"))
def refill_chains(
    kernel: Kernel,
    seed: Seed,
    indices: Int[Array, " chains"],
    x: Rows,
    state: State,
    sweeps_done: Int[Array, ""],
    *,
    mesh: Mesh | None = None,
    batch: bool = False,
    microbatch: int | None = None,
) -> State:
    """Every chain's state, with its empty slots drawn afresh."""
    axis, own = (0, CHAINS) if batch else (None, SHARED)
    refill = in_microbatches(_refill_chain, microbatch, (axis, None, 0, axis, 0, None))
    specs = (own, SHARED, CHAINS, own, CHAINS, SHARED)
    arguments = (kernel, seed, indices, x, state, sweeps_done)
    return _on_each_device(refill, mesh, specs, CHAINS)(*arguments)


@partial(jax.jit, static_argnames=("length", "mesh", "batch", "microbatch", "in_turn"))
def run_chunk(
    kernel: Kernel,
    seed: Seed,
    indices: Int[Array, " chains"],
    x: Rows,
    state: State,
    span: Span,
    *,
    length: Length,
    mesh: Mesh | None = None,
    batch: bool = False,
    microbatch: int | None = None,
    in_turn: bool = False,
) -> tuple[State, Tally, Record]:
    """Make the span's draws, into records that lead with (draw, chain).

    A device stops after a sweep that raised a flag in the tally, and its state is then useless.
    With `in_turn`, its chains make each sweep one after another.
    """
    own = CHAINS if batch else SHARED
    specs = (own, SHARED, CHAINS, own, CHAINS, SHARED)
    chunk = partial(
        _chunk,
        length,
        batch,
        _in_turn if in_turn else partial(in_microbatches, microbatch=microbatch),
    )
    run = _on_each_device(chunk, mesh, specs, (CHAINS, CHAINS, RECORDS))
    return run(kernel, seed, indices, x, state, span)


def _on_each_device(function: Callable, mesh: Mesh | None, inputs: Any, outputs: Any) -> Callable:
    # Under plain `jit` the devices would consult each other at every turn of every loop.
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def _in_turn(function: Callable) -> Callable:
    """Like `vmap`, and traced in half the time."""
    return lambda *chains: lax.map(lambda own: function(*own), chains)


def streams_of(seed: Seed, index: Array) -> PRNGKeyArray:
    """A chain's keys for its start, its sweeps, its weights and its new slots."""
    return split(fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), index), 4)


def key_now(stream: PRNGKeyArray, span: Span, tally: Tally) -> PRNGKeyArray:
    """A stream's key once a chunk has made the tally's sweeps."""
    return fold_in(stream, span.sweeps_done + tally.sweeps)


def _refill_chain(
    kernel: Kernel, seed: Seed, index: Array, x: Rows, state: State, sweeps_done: Array
) -> State:
    key = fold_in(fold_in(streams_of(seed, index)[3], sweeps_done), kernel.capacity)
    return Kernel(kernel.model, kernel.capacity, (refill_empty_slots,)).step(key, state, x)[0]


def _chunk(
    length: Length,
    batch: bool,
    each_chain: Callable,
    kernel: Kernel,
    seed: Seed,
    indices: Array,
    x: Rows,
    state: State,
    span: Span,
) -> tuple[State, Tally, Record]:
    streams = jax.vmap(streams_of, (None, 0))(seed, indices)

    def for_all(function: Callable, each_chain: Callable, *model_and_data: Any) -> Any:
        """Traced once, both for its shapes and for the loop."""
        shared, own = ((), model_and_data) if batch else (model_and_data, ())
        return jax.jit(partial(each_chain(partial(function, span, *shared)), *own))

    count, flag = jnp.zeros_like(indices), jnp.zeros(len(indices), bool)
    tally = Tally(count, count, count, flag, flag, flag)
    if chosen_shape() == "plain":
        both = for_all(_recorded_sweep, each_chain, kernel, x)
        return _sweep_by_sweep(both, length, streams[:, 1:3], state, tally, span)
    sweep, record = for_all(_sweep, each_chain, kernel, x), for_all(record_draw, jax.vmap, kernel)
    return _draw_by_draw(sweep, record, length.whole, streams, state, tally, span)


def _draw_by_draw(
    sweep: Any, record: Any, length: int, streams: Array, state: State, tally: Tally, span: Span
) -> tuple[State, Tally, Record]:
    no_rates = zeros_like(sweep.eval_shape(streams[:, 1], state, tally)[2])
    records = zeros_like(record.eval_shape(streams[:, 2], state, tally, no_rates)[1], length)

    def until(last: Array) -> Callable[[tuple], Array]:
        return lambda carry: (carry[1].sweeps[0] < last) & ~carry[1].stopped.any()

    def add_sweep(carry: tuple) -> tuple:
        state, tally, rates = sweep(streams[:, 1], *carry[:2])
        return state, tally, jax.tree.map(jnp.add, carry[2], rates)

    def add_draw(carry: tuple) -> tuple:
        state, tally, records, at = carry
        start = (state, tally, no_rates)
        state, tally, rates = lax.while_loop(until((at + 1) * span.thin), add_sweep, start)
        tally, one = record(streams[:, 2], state, tally, rates)
        put = partial(lax.dynamic_update_index_in_dim, index=at, axis=0)
        return state, tally, jax.tree.map(put, records, one), at + 1

    start = (state, tally, records, jnp.int32(0))
    return lax.while_loop(until(span.num_draws * span.thin), add_draw, start)[:3]


def _sweep_by_sweep(
    recorded_sweep: Any, length: Length, streams: Array, state: State, tally: Tally, span: Span
) -> tuple[State, Tally, Record]:
    """The same in one loop, as a GPU waits for the host at each test.

    Every sweep is written down, in the place of the next draw that is wanted.
    """
    *_, rates, shapes = recorded_sweep.eval_shape(streams, state, tally, None)
    tapes = tuple(map(Tape.blank, shapes, length))

    def add_sweep(carry: tuple) -> tuple:
        state, tally, rates, tapes = carry
        state, tally, rates, one = recorded_sweep(streams, state, tally, rates)
        draw = lax.div(tally.sweeps[0] - 1, span.thin)
        places = draw, lax.div(draw - span.first + span.stride - 1, span.stride)
        return state, tally, rates, tuple(map(Tape.with_draw, tapes, one, places))

    def goes_on(carry: tuple) -> Array:  # in one launch
        return ((carry[1].sweeps < span.num_draws * span.thin) & ~carry[1].stopped).all()

    state, tally, _, tapes = lax.while_loop(
        goes_on, add_sweep, (state, tally, zeros_like(rates), tapes)
    )
    return state, tally, Record(*map(Tape.unpacked, tapes, shapes))


def _recorded_sweep(
    span: Span,
    kernel: Kernel,
    x: Rows,
    streams: PRNGKeyArray,
    state: State,
    tally: Tally,
    so_far: dict[str, Array] | None,
) -> tuple[State, Tally, dict[str, Array], Record]:
    """`so_far` has the sums of the rates over the present draw's sweeps."""
    # In one hash. The weights' key is that of the sweeps made once this one is.
    sweeps = span.sweeps_done + tally.sweeps + np.arange(2, dtype=np.int32)
    for_sweep, for_weights = jax.vmap(fold_in)(streams, sweeps)
    state, info = kernel.step(for_sweep, state, x)
    rates = rates_of(info, state.log_masses.dtype)
    for name, total in (so_far or {}).items():
        rates[name] += jnp.where(lax.rem(tally.sweeps, span.thin) == 0, 0, total)
    tally = count_sweep(tally, info, state)
    own = span._replace(keep=span.keep & (lax.rem(tally.sweeps, span.thin) == 0))
    tally, record = _record(own, kernel, for_weights, state, tally, rates)
    return state, tally, rates, record


def _sweep(
    span: Span, kernel: Kernel, x: Rows, stream: PRNGKeyArray, state: State, tally: Tally
) -> tuple[State, Tally, dict[str, Array]]:
    state, info = kernel.step(key_now(stream, span, tally), state, x)
    return state, count_sweep(tally, info, state), rates_of(info, state.log_masses.dtype)


def count_sweep(tally: Tally, info: Info, state: State) -> Tally:
    over_work_limit = (
        tally.over_work_limit if info.over_work_limit is None else info.over_work_limit
    )
    return Tally(
        sweeps=tally.sweeps + 1,
        peak_clusters=jnp.maximum(tally.peak_clusters, info.num_clusters),
        exhausted=tally.exhausted + info.exhausted.astype(jnp.int32),
        overflow=info.overflow,
        over_work_limit=over_work_limit,
        not_finite=_not_finite(state),
    )


def rates_of(info: Info, dtype: np.dtype) -> dict[str, Array]:
    rates = {
        name: value
        for name, value in (info._asdict() | info.extras).items()
        if name.endswith("_rate")
    }
    return {name: value.astype(dtype) for name, value in rates.items() if value is not None}


def _not_finite(state: State) -> Bool[Array, ""]:
    """A vague base may put infinity in an empty slot, and a mass may round to zero."""
    bad = state.occupied & ~(state.log_masses < jnp.inf)
    values = (a.reshape(len(bad), -1) for a in jax.tree.leaves(state.params))
    faults = (jnp.isnan(a) | (jnp.isinf(a) & state.occupied[:, None]) for a in values)
    found = jnp.concatenate([bad, *map(jnp.ravel, faults)]).any()
    for value in jax.tree.leaves((state.log_surplus, state.latent, state.hyperparameters)):
        found |= ~(value < jnp.inf).all()
    return found


def record_draw(
    span: Span,
    kernel: Kernel,
    stream: PRNGKeyArray,
    state: State,
    tally: Tally,
    rates: dict[str, Array],
) -> tuple[Tally, Record]:
    return _record(span, kernel, key_now(stream, span, tally), state, tally, rates)


def _record(
    span: Span, kernel: Kernel, key: PRNGKeyArray, state: State, tally: Tally, rates: dict
) -> tuple[Tally, Record]:
    weights, surplus, exhausted = kernel.weights(key, state)
    tally = tally._replace(
        exhausted=tally.exhausted + (span.keep & exhausted).astype(jnp.int32),
        # The surplus is a share of the total mass, so a fault in any weight shows in it.
        not_finite=tally.not_finite | (span.keep & ~jnp.isfinite(surplus)),
    )
    scalars = {
        "num_clusters": state.num_clusters,
        "largest_cluster": state.counts.max(),
        **{f"hyperparameters/{name}": value for name, value in state.hyperparameters.items()},
        **{f"rates/{name}": total / span.thin.astype(total.dtype) for name, total in rates.items()},
    }
    whole = {
        "labels": state.labels.astype(narrowest_int(kernel.capacity)),
        "weights": weights,
        "surplus": surplus,
        **{f"params/{name}": value for name, value in state.params.items()},
    }
    if SIZES in state.extras:
        whole["sizes"] = state.extras[SIZES]
    return tally, Record(scalars, whole)
