"""The record of a run: what was drawn, and how."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pkjax._checks import as_count
from pkjax.components.base import Component
from pkjax.components.units import Units

# By default chain c begins at start number c % NUM_STARTS, and nested R-hat compares these groups.
NUM_STARTS = 16


class Draws(NamedTuple):
    """The draws that are stored whole, with parameters in the run's working units.

    Slots are numbered afresh in each draw. An empty slot has weight zero and a
    parameter that means nothing. The weights and the surplus sum to one.
    """

    # Which of the kept draws these are.
    index: Int[np.ndarray, " stored"]  # type: ignore[assignment]
    labels: Int[np.ndarray, "chain stored rows"]
    params: dict[str, Float[np.ndarray, "chain stored slots ..."]]
    weights: Float[np.ndarray, "chain stored slots"]
    surplus: Float[np.ndarray, "chain stored"]
    # For a band: the surplus's shares among atoms that no row has joined, and last the rest's.
    unoccupied: Float[np.ndarray, "chain stored atoms"] | None = None

    def sizes(self, rows: Any = np.s_[:]) -> Int[np.ndarray, "chain stored slots"]:
        """How many of `rows` each slot holds."""
        found, slots = np.empty(self.weights.shape, np.int64), self.weights.shape[-1]
        for own, labels in zip(found, self.labels, strict=True):
            labels = labels[:, rows]
            for some in blocks(len(labels), labels.shape[1] + slots):
                cells = labels[some] + slots * np.arange(len(labels[some]))[:, None]
                own[some] = np.bincount(cells.ravel(), minlength=own[some].size).reshape(-1, slots)
        return found

    def users_params(self, component: Component, units: Units) -> dict[str, np.ndarray]:
        """The parameters in the user's units and in their familiar forms."""
        with np.errstate(all="ignore"):  # an empty slot may hold anything
            return component.present(component.convert(self.params, units.inverse()))

    def thinned(self, chains: int | None, stride: int) -> "Draws":
        """A view of every `stride`-th stored draw of the first `chains` chains."""
        cut = np.s_[:chains, ::stride]
        params = {name: a[cut] for name, a in self.params.items()}
        weights = self.weights[cut], self.surplus[cut]
        return Draws(self.index[::stride], self.labels[cut], params, *weights)

    def with_surplus(self, surplus: Float[np.ndarray, "chain stored"]) -> "Draws":
        """With that surplus wherever it is not NaN, and the weights scaled to leave it."""
        surplus = np.where(np.isnan(surplus), self.surplus, surplus).astype(self.surplus.dtype)
        shares = self.weights / self.weights.sum(-1, keepdims=True)
        return self._replace(weights=shares * (1 - surplus[..., None]), surplus=surplus)

    def spread(self, most: int | None) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The chain and place of every stored draw, or of `most` spread evenly among them."""
        total = self.surplus.size
        most = total if most is None else min(as_count("max_draws", most), total)
        return np.divmod((2 * np.arange(most) + 1) * total // (2 * most), len(self.index))


class Traces(NamedTuple):
    """Scalars of every kept draw."""

    num_clusters: Int[np.ndarray, "chain draw"]
    largest_cluster: Int[np.ndarray, "chain draw"]
    hyperparameters: dict[str, Float[np.ndarray, "chain draw ..."]]
    rates: dict[str, Float[np.ndarray, "chain draw"]]  # such as "acceptance_rate"

    @property
    def quantities(self) -> dict[str, np.ndarray]:
        """The traces that describe the posterior rather than the sampler."""
        sizes = {"num_clusters": self.num_clusters, "largest_cluster": self.largest_cluster}
        return sizes | self.hyperparameters

    @property
    def scalars(self) -> dict[str, np.ndarray]:
        """`quantities`, with an array's entries apart, under names such as "rate[2]"."""
        return {
            f"{name}{list(entry) or ''}": trace[:, :, *entry]
            for name, trace in self.quantities.items()
            for entry in np.ndindex(trace.shape[2:])
        }


@dataclass(frozen=True)
class Fitted:
    """What `pk.fit` chose."""

    columns: dict[str, str]  # what each was taken for
    merge: bool  # whether components are joined into clusters, unless the user says otherwise
    budget: int  # sweeps of each chain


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
    misfits: list[str] = field(default_factory=list)  # "narrower" or "wider" than the base allows
    fit: Fitted | None = None
    devices: str | None = None  # where it ran, in words, if that was recorded


def blocks(length: int, width: int, most: int = 2**20) -> Iterator[slice]:
    """Slices that cover `length` items of `width` entries, about `most` entries at a time."""
    step = max(1, most // width)
    return (slice(start, start + step) for start in range(0, length, step))
