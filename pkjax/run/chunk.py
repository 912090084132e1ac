"""The compiled programs of a run: starting all chains, and advancing them by a chunk of draws."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax.components.base import Params, Rows
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.state import Info, State
from pkjax.random.basic import fold_in, split


class Record(NamedTuple):
    """One chain's draw, and what happened in the sweeps that led to it."""

    labels: Int[Array, " rows"]
    params: Params
    weights: Float[Array, " slots"]
    surplus: Float[Array, ""]
    num_clusters: Int[Array, ""]
    largest_cluster: Int[Array, ""]
    hyperparameters: dict[str, Array]
    rates: dict[str, Array]
    exhausted: Int[Array, ""]
    overflow: Bool[Array, ""]
    over_work_limit: Bool[Array, ""]


def label_dtype(capacity: int) -> np.dtype:
    """The narrowest signed type that holds every slot's number."""
    return np.min_scalar_type(-capacity - 1)


@jax.jit
def start_chains(
    kernel: Kernel,
    key: PRNGKeyArray,
    indices: Int[Array, " chains"],
    x: Rows,
    labels: Int[Array, "chains rows"] | None,
) -> State:
    """Each chain's first state, which depends only on the key and the chain's index."""
    return jax.vmap(lambda index, own: kernel.init(_sweep_key(key, index, 0), x, own))(
        indices, labels
    )


@partial(jax.jit, static_argnames="length")
def advance(
    kernel: Kernel,
    key: PRNGKeyArray,
    indices: Int[Array, " chains"],
    state: State,
    x: Rows,
    sweeps_done: Int[Array, ""],
    num_draws: Int[Array, ""],
    thin: Int[Array, ""],
    *,
    length: int,
) -> tuple[State, Record]:
    """Make `num_draws` ≤ `length` draws of `thin` sweeps each, into records led by (draw, chain).

    The loop stops after a draw that overflowed or met a work limit. The state is then useless.
    """

    def draw(at: Array, state: State) -> tuple[State, Record]:
        first = sweeps_done + at * thin + 1
        return jax.vmap(lambda i, s: _draw(kernel, key, i, s, x, first, thin))(indices, state)

    def body(carry: tuple) -> tuple:
        at, _, state, records = carry
        state, record = draw(at, state)
        records = jax.tree.map(
            lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, at, 0), records, record
        )
        return at + 1, (record.overflow | record.over_work_limit).any(), state, records

    draw = jax.jit(draw)  # traced once, for its shapes and for the loop
    zero = jnp.int32(0)
    shapes = jax.eval_shape(draw, zero, state)[1]
    records = jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), shapes)
    start = (zero, jnp.array(False), state, records)
    return lax.while_loop(lambda c: (c[0] < num_draws) & ~c[1], body, start)[2:]


def _sweep_key(key: PRNGKeyArray, index: Array, sweep: Array | int) -> PRNGKeyArray:
    return fold_in(fold_in(key, index), sweep)


def _draw(
    kernel: Kernel, key: PRNGKeyArray, index: Array, state: State, x: Rows, first: Array, thin: Array
) -> tuple[State, Record]:
    @jax.jit
    def step(at: Array, state: State) -> tuple[State, Info]:
        return kernel.step(split(_sweep_key(key, index, at), 2)[0], state, x)

    def sweep(at: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
        state, info = step(at, carry[0])
        return state, jax.tree.map(lambda total, one: total + one.astype(x.dtype), carry[1], info)

    zeros = jax.tree.map(lambda _: jnp.zeros((), x.dtype), jax.eval_shape(step, first, state)[1])
    state, totals = lax.fori_loop(first, first + thin, sweep, (state, zeros))
    weights_key = split(_sweep_key(key, index, first + thin - 1), 2)[1]
    weights, surplus, exhausted = kernel.weights(weights_key, state)
    return state, Record(
        labels=state.labels.astype(label_dtype(kernel.capacity)),
        params=state.params,
        weights=weights,
        surplus=surplus,
        num_clusters=state.num_clusters,
        largest_cluster=state.counts.max(),
        hyperparameters=state.hyperparameters,
        rates={
            name: total / thin.astype(x.dtype)
            for name, total in totals._asdict().items()
            if name.endswith("_rate") and total is not None
        },
        exhausted=jnp.maximum(totals.exhausted.astype(jnp.int32), exhausted),
        overflow=totals.overflow > 0,
        over_work_limit=jnp.array(totals.over_work_limit is not None and totals.over_work_limit > 0),
    )
