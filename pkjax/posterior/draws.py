"""The record of a run: what was drawn, and how."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Draws(NamedTuple):
    """The draws that are stored whole, with parameters in the run's working units.

    Slots are numbered afresh in each draw. An empty slot has weight zero and a finite
    parameter that means nothing. The weights and the surplus sum to one.
    """

    index: Int[np.ndarray, " stored"]  # which of the kept draws these are
    labels: Int[np.ndarray, "chain stored rows"]
    params: dict[str, Float[np.ndarray, "chain stored slots ..."]]
    weights: Float[np.ndarray, "chain stored slots"]
    surplus: Float[np.ndarray, "chain stored"]


class Traces(NamedTuple):
    """Scalars of every kept draw."""

    num_clusters: Int[np.ndarray, "chain draw"]
    largest_cluster: Int[np.ndarray, "chain draw"]
    hyperparameters: dict[str, Float[np.ndarray, "chain draw"]]
    rates: dict[str, Float[np.ndarray, "chain draw"]]  # such as "acceptance_rate"


@dataclass(frozen=True)
class RunInfo:
    """How the draws were made. Every field is plain JSON data."""

    sampler: str
    num_warmup: int
    thin: int
    capacity: int  # slots at the end
    exhausted_sweeps: int = 0  # sweeps, over all chains, in which a loop reached its bound
    interrupted: bool = False
    compile_seconds: float = 0.0
    sampling_seconds: float = 0.0
    notes: list[str] = field(default_factory=list)  # what the summary must pass on
