"""What a chain carries from sweep to sweep, and what a sweep reports."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax.components.base import Params
from pkjax.components.rows import Design
from pkjax.model import Mixture
from pkjax.priors.base import Latent, Prior, count_clusters

NO_SLOT = 2**30  # the label of a row that only pads the data
CELLS = "cells"  # among the extras: the rows, with the values that their latent cells have now
DESIGN = "design"  # among the extras while a move runs, if the rows have one
BY_SLOT = (
    "slots/"  # begins the name of an extra that leads with the slots, and is zero in empty ones
)
TALLIES = f"{BY_SLOT}tallies"  # the copies of each weighted row in each slot
SIZES = f"{BY_SLOT}sizes"  # the copies from each group in each slot, which a run records


class State(NamedTuple):
    """One chain, on a fixed number of labelled slots.

    A slot is occupied where its count is positive. An empty slot holds a parameter from the
    base measure, and is a candidate for the next new cluster.

    Attributes:
        labels: each row's slot.
        counts: the rows in each slot.
        params: each slot's parameters, by name, with the slots on the first axis.
        log_masses: the logs of the slots' weights, before they are normalised.
        log_surplus: the log of the mass that no row has joined, if the sampler keeps it.
        latent: the prior's latent variable, given which the masses are independent.
        hyperparameters: the current value of each unknown number.
        extras: whatever the moves keep between sweeps, by name.
    """

    labels: Int[Array, " rows"]
    counts: Int[Array, " slots"]
    params: Params
    log_masses: Float[Array, " slots"]
    log_surplus: Float[Array, ""] | None  # only where the sampler keeps it explicit
    latent: Latent
    hyperparameters: dict[str, Float[Array, "..."]]  # the unknown ones
    extras: dict[str, Any] = {}  # noqa: RUF012  # what moves keep between sweeps; never changed in place

    @property
    def occupied(self) -> Bool[Array, " slots"]:
        return self.counts > 0

    @property
    def num_clusters(self) -> Int[Array, ""]:
        return count_clusters(self.counts)


def design_of(state: State) -> Design:
    return state.extras.get(DESIGN, Design())


def most_rows(state: State) -> int:
    """The rows with any padding, or all their copies if they have weights."""
    return design_of(state).copies or len(state.labels)


def count_rows(state: State) -> Int[Array, ""]:
    """The real rows, which may be fewer than the labels."""
    return state.counts.sum(-1, dtype=jnp.int32)


def rows_for(prior: Prior, state: State) -> Any:
    """The same for a prior. One that cannot take a traced number is never given padded data."""
    if prior.takes_traced_rows:
        return count_rows(state).astype(state.log_masses.dtype)
    return most_rows(state)


class Info(NamedTuple):
    """What happened in one sweep. A field is `None` where the sampler has no such move.

    Attributes:
        num_clusters: the occupied slots after the sweep.
        overflow: the sweep filled every slot, so it was not exact. Raise the capacity.
        exhausted: a slice or rejection loop reached its bound.
        over_work_limit: the conditional sampler needed more atoms than it may stream.
        acceptance_rate: the chance that the Metropolis-Hastings step on the surplus accepted.
        split_merge_rate: the share of split and merge proposals that were accepted.
        extras: whatever else the moves reported, by name. A run records those that end in "_rate".
    """

    num_clusters: Int[Array, ""]
    overflow: Bool[Array, ""]
    exhausted: Bool[Array, ""]
    over_work_limit: Bool[Array, ""] | None = None
    acceptance_rate: Float[Array, ""] | None = None
    split_merge_rate: Float[Array, ""] | None = None
    extras: dict[str, Array] = {}  # noqa: RUF012


# A move's diagnostics, by name. Those of a sweep's moves are joined: flags by "or", and numbers
# by their mean.
Report = dict[str, Array]

# A move sees the model with the chain's current hyperparameters bound, in the data's dtype.
# Its last argument is the rows, or `Data` if its effects ask for that.
Move = Callable[[PRNGKeyArray, State, Mixture, Any], tuple[State, Report]]
