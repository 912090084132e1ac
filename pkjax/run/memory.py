"""What a run needs of memory, what the machine has, and the refusal of what cannot fit."""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import psutil

from pkjax._arrays import narrowest_int
from pkjax.kernels.state import State
from pkjax.posterior.advice import Advice
from pkjax.run.cgroups import room_in_cgroups
from pkjax.run.placement import Placement

DEFAULT_BUDGET = 2**30


class DoesNotFitError(MemoryError, ValueError):
    """A run needs more memory than there is."""


@dataclass(frozen=True)
class Footprint:
    """The bytes that one chain takes."""

    rows: int
    real: int  # one real number
    slot: int  # one slot's parameters
    scalars: int  # the scalars of one draw

    @classmethod
    def of(cls, state: State) -> Self:
        """From the shapes of one chain's state."""
        real = state.log_masses.dtype.itemsize
        leaves = jax.tree.leaves(state.params)
        slot = sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a in leaves)
        unknowns = sum(a.size for a in state.hyperparameters.values())
        return cls(state.labels.shape[0], real, slot, 8 + real * (unknowns + 1))

    def draw(self, capacity: int) -> int:
        """The labels, parameters and weights of one draw."""
        labels = self.rows * narrowest_int(capacity).itemsize
        return labels + capacity * (self.slot + self.real) + self.real

    def working(self, capacity: int) -> int:
        """An estimate for a sweep: a few copies of the state, and a block of likelihoods."""
        block = min(self.rows, 1024) * capacity * self.real
        return self.rows * (16 + 2 * self.real) + 4 * capacity * (self.slot + self.real) + block


def free_on_host() -> int:
    """The bytes that this process can still take, within any limit of its container or shell."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    limits += room_in_cgroups(used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        limits += [] if limit == psutil.RLIM_INFINITY else [limit - used.vms]
    return max(0, min(limits))


def free_on_device(device: Any) -> int | None:
    """An accelerator's free bytes, or `None` for a device that uses the host's memory."""
    stats = device.memory_stats() or {}
    if device.platform == "cpu" or "bytes_limit" not in stats:
        return None
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0)


def check_sweeps_fit(per_chain: int, capacity: int, placement: Placement) -> None:
    """Refuse chains whose sweeps, at `per_chain` bytes each, cannot all run at once."""
    devices = placement.local_devices
    free = min(free_on_device(device) or free_on_host() // len(devices) for device in devices)
    need = per_chain * placement.chains_per_device
    if need > free:
        fit = _rounded_down(free // per_chain) * len(placement.devices)
        cure = f"`num_chains={fit}` would fit" if fit else "Not even one chain would fit"
        message = (
            f"{placement.num_chains:,} chains of {capacity:,} slots need about {as_text(need)} of "
            f"memory on each device, and {as_text(free)} is free. {cure}. The need also falls "
            "with the rows[, and with the slots (see `capacity` and `init`)]."
        )
        raise DoesNotFitError(Advice.of(message))


def check_draws_fit(scalars: int, stored: int, num_chains: int, num_samples: int) -> None:
    """Refuse draws whose scalars, at `scalars` bytes each, cannot join `stored` other bytes."""
    free = free_on_host()
    need = scalars * num_chains * num_samples + stored
    if need <= free:
        return
    spare = max(free - stored, free // 2)
    draws = min(num_samples, _rounded_down(spare // (scalars * num_chains)))
    budget = f" with `memory_budget={_rounded_down(free // 2)}`" if stored > free // 2 else ""
    message = (
        f"{num_chains:,} chains of {num_samples:,} draws need about {as_text(need)} of memory, and "
        f"{as_text(free)} is free. `num_samples={draws}`{budget} would fit.[ To run as long with "
        "fewer draws, raise `thin`.]"
    )
    raise DoesNotFitError(Advice.of(message))


def as_text(size: float) -> str:
    """A number of bytes, for people."""
    power = min(5, int(math.log(max(size, 1), 1024)))
    return f"{size / 1024**power:.1f} {('B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB')[power]}"


def _rounded_down(count: int) -> int:
    """To one digit, after a margin, so that the advice still holds when it is taken."""
    count = max(count * 3 // 4, min(count, 1))
    unit = 10 ** (len(str(count)) - 1)
    return count // unit * unit
