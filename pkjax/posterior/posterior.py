"""Answers from draws."""

from dataclasses import dataclass

import numpy as np

from pkjax.components.units import Units
from pkjax.model import Mixture
from pkjax.posterior.draws import Draws, RunInfo, Traces
from pkjax.posterior.summary import Summary, summarise


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The result of `pk.sample`."""

    model: Mixture  # in the user's units
    data: np.ndarray  # encoded, in the user's units
    _units: Units
    _traces: Traces
    _draws: Draws
    run: RunInfo

    @property
    def num_clusters(self) -> np.ndarray:
        return self._traces.num_clusters

    @property
    def largest_cluster(self) -> np.ndarray:
        return self._traces.largest_cluster

    @property
    def hyperparameters(self) -> dict[str, np.ndarray]:
        return self._traces.hyperparameters

    @property
    def labels(self) -> np.ndarray:
        return self._draws.labels

    @property
    def weights(self) -> np.ndarray:
        return self._draws.weights

    @property
    def params(self) -> dict[str, np.ndarray]:
        return self.model.component.convert(self._draws.params, self._units.inverse())

    def summary(self) -> Summary:
        return summarise(self.model, self._traces, self._draws, self.run)

    def __repr__(self) -> str:
        return repr(self.summary())
