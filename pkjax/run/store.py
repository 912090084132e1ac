"""The draws of a run, gathered on the host into arrays that lead with (chain, draw)."""

import numpy as np

from pkjax._backend.arrays import narrowest_int
from pkjax._names import under
from pkjax.posterior.draws import Draws, Traces
from pkjax.run.chunk import Record
from pkjax.run.plan import Plan
from pkjax.run.slots import pad_slots


class Store:
    """Scalars of every draw, and the whole of each draw whose number is a multiple of `stride`.

    What has been added is never changed in place, so another thread may read `since`.
    """

    def __init__(self, plan: Plan, num_samples: int, stride: int = 1) -> None:
        self._plan, self._num_samples = plan, num_samples
        self._arrays = Record({}, {})
        self.count = self.capacity = 0
        self.stride = stride

    def add(self, records: Record, stride: int = 1) -> None:
        """Append the next draws. Of them, `records.whole` has the multiples of `stride`."""
        if (capacity := records.whole["weights"].shape[2]) > self.capacity:
            self._widen(capacity)
        first, last = self.count, self.count + records.scalars["num_clusters"].shape[1]
        for name, values in records.scalars.items():
            if name not in self._arrays.scalars:
                shape = (len(values), self._num_samples, *values.shape[2:])
                self._arrays.scalars[name] = np.empty(shape, values.dtype)
            self._arrays.scalars[name][:, first:last] = values
        self._add_whole(records.whole, first, stride)
        self.count = last

    def stride_for(self, capacity: int) -> int:
        """The stride once draws with so many slots have been added."""
        return max(self.stride, self._plan.stride(capacity, self._num_samples))

    def since(self, first: int) -> Record:
        """Views of the draws from number `first` on."""
        stored = slice(_multiples(first, self.stride), _multiples(self.count, self.stride))
        return Record(
            {name: a[:, first : self.count] for name, a in self._arrays.scalars.items()},
            {name: a[:, stored] for name, a in self._arrays.whole.items()},
        )

    def finish(self, first: int = 0) -> tuple[Traces, Draws]:
        """The draws so far from `first` on, as a posterior holds them. That one must be stored."""
        scalars, whole = self.since(first)
        traces = Traces(
            scalars["num_clusters"],
            scalars["largest_cluster"],
            under("hyperparameters/", scalars),
            under("rates/", scalars),
        )
        index, params = np.arange(0, self.count - first, self.stride), under("params/", whole)
        return traces, Draws(index, whole["labels"], params, whole["weights"], whole["surplus"])

    def _widen(self, capacity: int) -> None:
        whole, stride = self.since(0).whole, self.stride
        self.capacity = capacity
        self.stride = self.stride_for(capacity)
        self._arrays = self._arrays._replace(whole={})
        self._add_whole(whole, 0, stride)

    def _add_whole(self, whole: dict[str, np.ndarray], first: int, stride: int) -> None:
        at, step = _multiples(first, self.stride), self.stride // stride
        wanted = slice(at * step - _multiples(first, stride), None, step)
        for name, values in whole.items():
            values = values[:, wanted]
            if name in ("weights", "sizes") or name.startswith("params/"):
                values = pad_slots(values, 2, self.capacity, repeat=name.startswith("params/"))
            if name not in self._arrays.whole:
                shape = (len(values), _multiples(self._num_samples, self.stride), *values.shape[2:])
                dtype = narrowest_int(self.capacity) if name == "labels" else values.dtype
                self._arrays.whole[name] = np.empty(shape, dtype)
            self._arrays.whole[name][:, at : at + values.shape[1]] = values


def _multiples(below: int, stride: int) -> int:
    return -(-below // stride)
