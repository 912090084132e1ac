"""One timed run of `pk.sample`."""

import time
import warnings
from dataclasses import asdict, dataclass
from typing import Any

from pkjax._backend.placement import as_devices
from pkjax._backend.platforms import shape_for
from pkjax.bench.hardware import MemoryWatch, peak_device_memory
from pkjax.model import Mixture
from pkjax.posterior.diagnostics.convergence import ess
from pkjax.run.sample import sample

ONE_SWEEP: dict[str, Any] = {"num_warmup": 0, "num_samples": 1, "thin": 1, "checkpoint": None}


@dataclass(frozen=True)
class Measurement:
    """What a run made and what it cost. Warm-up and storing the draws count; compiling is apart.

    Attributes:
        sampler: the sampler's name.
        rows: the rows of the data.
        chains: the number of chains.
        sweeps: of all chains together.
        stored_draws: the draws of each chain whose labels were stored.
        capacity: the slots at the end of the run.
        mean_num_clusters: the posterior mean of the number of clusters.
        ess: effective samples of "num_clusters" and "largest_cluster"; `None` if it never varied.
        cpu_seconds: the host's CPU time.
        wall_seconds: the time by the clock.
        compile_seconds: the time spent compiling.
        peak_memory: resident bytes of the whole process.
        peak_device_memory: bytes on the fullest accelerator, since the process began.
        columns: the columns of the data.
        platform: that of the devices on which it ran, such as "cpu" or "gpu".
        shape: that of its sweeps, as for `pk.kernels.shaped_for`.
    """

    sampler: str
    rows: int
    chains: int
    sweeps: int
    stored_draws: int
    capacity: int
    mean_num_clusters: float
    ess: dict[str, float | None]
    cpu_seconds: float
    wall_seconds: float
    compile_seconds: float
    peak_memory: int
    peak_device_memory: int | None = None
    columns: int = 1
    platform: str = "cpu"
    shape: str = "cpu"

    @property
    def per_cpu_second(self) -> dict[str, float | None]:
        """Sweeps, and effective samples of each quantity."""
        return self._per(self.cpu_seconds)

    @property
    def per_wall_second(self) -> dict[str, float | None]:
        """Sweeps, and effective samples of each quantity."""
        return self._per(self.wall_seconds)

    def to_dict(self) -> dict[str, Any]:
        """Every field and rate, as JSON data.

        Returns:
            A dict that `json.dumps` takes.
        """
        rates = {"per_cpu_second": self.per_cpu_second, "per_wall_second": self.per_wall_second}
        return asdict(self) | rates

    def _per(self, seconds: float) -> dict[str, float | None]:
        made = {"sweeps": self.sweeps, **self.ess}
        return {name: None if count is None else count / seconds for name, count in made.items()}


def measure(model: Mixture, data: Any, **options: Any) -> Measurement:
    """Time `pk.sample(model, data, **options)`.

    A run of one sweep goes first, to bear the costs that a process pays only once.

    Args:
        model: the mixture to sample.
        data: an array, a list or a table, with one row for each observation.
        **options: any other argument of `pk.sample`.

    Returns:
        The run's effective samples, times and memory.

    Raises:
        ValueError: as `pk.sample` does.
    """
    options = {"progress": False} | options
    device = as_devices(options.get("devices"))[0]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of so short a run
        first = sample(model, data, **options | ONE_SWEEP).run
    with MemoryWatch() as memory:
        wall, cpu = time.perf_counter(), time.process_time()
        post = sample(model, data, **options)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    run, (chains, draws) = post.run, post.num_clusters.shape
    if run.interrupted:
        raise KeyboardInterrupt
    return Measurement(
        sampler=run.sampler,
        rows=len(post.data),
        chains=chains,
        sweeps=chains * (run.num_warmup + draws * run.thin),
        stored_draws=post.labels.shape[1],
        capacity=run.capacity,
        mean_num_clusters=float(post.num_clusters.mean()),
        ess={name: ess(getattr(post, name)) for name in ("num_clusters", "largest_cluster")},
        cpu_seconds=cpu - run.compile_cpu_seconds,
        wall_seconds=wall - run.compile_seconds,
        compile_seconds=first.compile_seconds + run.compile_seconds,
        peak_memory=memory.peak,
        peak_device_memory=peak_device_memory(options.get("devices")),
        columns=post.data[0].size,
        platform=device.platform,
        shape=shape_for(device),
    )
