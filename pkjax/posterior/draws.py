"""The record of a run: what was drawn, and how."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pkjax._checks import as_count

# By default chain c begins at start number c % NUM_STARTS, and nested R-hat compares these groups.
NUM_STARTS = 16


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

    def spread(self, most: int | None) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The chain and place of every stored draw, or of `most` spread evenly among them."""
        total = self.surplus.size
        most = total if most is None else min(as_count("max_draws", most), total)
        return np.divmod((2 * np.arange(most) + 1) * total // (2 * most), len(self.index))


class Traces(NamedTuple):
    """Scalars of every kept draw."""

    num_clusters: Int[np.ndarray, "chain draw"]
    largest_cluster: Int[np.ndarray, "chain draw"]
    hyperparameters: dict[str, Float[np.ndarray, "chain draw"]]
    rates: dict[str, Float[np.ndarray, "chain draw"]]  # such as "acceptance_rate"

    @property
    def quantities(self) -> dict[str, np.ndarray]:
        """The traces that describe the posterior rather than the sampler."""
        sizes = {"num_clusters": self.num_clusters, "largest_cluster": self.largest_cluster}
        return sizes | self.hyperparameters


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
    compile_cpu_seconds: float = 0.0
    sampling_seconds: float = 0.0
    notes: list[str] = field(default_factory=list)  # what the summary must pass on
