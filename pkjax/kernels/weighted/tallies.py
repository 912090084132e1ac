"""A weighted row's copies are exchangeable, so a chain keeps only their number in each slot.

The state's labels are then those of one random copy of each row, drawn for the record.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from pkjax._backend.unrolling import cumsum
from pkjax.components.base import Rows
from pkjax.kernels.effects import effects
from pkjax.kernels.grouped.sizes import group_sizes
from pkjax.kernels.state import SIZES, TALLIES, Report, State, design_of
from pkjax.model import Mixture
from pkjax.random.basic import uniform

Tallies = Int[Array, "slots rows"]


def with_tallies(state: State, tallies: Tallies) -> State:
    counts = tallies.sum(1, dtype=jnp.int32)
    return state._replace(counts=counts, extras=state.extras | {TALLIES: tallies})


def random_copy(key: PRNGKeyArray, copies: Int[Array, "*rows"]) -> Int[Array, "*rows"]:
    """One of so many copies. A remainder would favour the first ones, and so the first slots."""
    high, low = (uniform(key, (2, *copies.shape), jnp.float32) * 2**16).astype(jnp.uint32)
    # The high word of their product, by halves: `lax.mulhi` does not compile for several devices.
    upper, lower = (half.astype(jnp.uint32) for half in (copies >> 16, copies & 0xFFFF))
    first = high * lower + (low * lower >> 16)
    second = low * upper + (first & 0xFFFF)
    return (high * upper + (first >> 16) + (second >> 16)).astype(jnp.int32)


@effects(heeds=("groups", "known", "weights"))
def start_tallies(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Put all of a row's copies where its label is."""
    if (weights := design_of(state).weights) is None:
        raise ValueError("This sampler counts the copies of rows. Pass weights= to pk.sample.")
    slots = jnp.arange(len(state.counts), dtype=jnp.int32)[:, None]
    return _with_sizes(with_tallies(state, jnp.where(state.labels == slots, weights, 0))), {}


@effects(heeds=("groups", "known", "weights"))
def pick_copies(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Label each row as a random one of its copies is."""
    copies = random_copy(key, design_of(state).weights)
    labels = (cumsum(state.extras[TALLIES], 0) <= copies).sum(0, dtype=jnp.int32)
    return _with_sizes(state._replace(labels=labels)), {}


def _with_sizes(state: State) -> State:
    """One copy's label cannot tell how the others are spread over the slots."""
    sizes = state.counts[:, None] if design_of(state).groups is None else group_sizes(state)
    return state._replace(extras=state.extras | {SIZES: sizes})
