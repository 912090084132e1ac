"""What a run needs of memory, what the machine has, and the refusal of what cannot fit."""

import ctypes
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import psutil

from pkjax._advice import Advice
from pkjax._backend.arrays import accelerator_rows, narrowest_int
from pkjax._backend.cgroups import room_in_cgroups
from pkjax._backend.placement import Placement
from pkjax.components.groups import SUM_BLOCK
from pkjax.components.multivariate_normal import UNROLLED_COLUMNS
from pkjax.kernels.state import CELLS, SIZES, TALLIES, State

DEFAULT_BUDGET = 2**30


class DoesNotFitError(MemoryError, ValueError):
    """A run needs more memory than there is."""


class Need(NamedTuple):
    """The bytes that a chain takes of its device: all the time, and besides while it sweeps."""

    held: int
    sweeping: int

    def of(self, chains: int, microbatch: int | None = None) -> int:
        return self.held * chains + self.sweeping * (microbatch or chains)


@dataclass(frozen=True)
class Footprint:
    """The bytes that one chain takes."""

    rows: int
    real: int  # one real number
    slot: int  # one slot's parameters
    scalars: int  # the scalars of one draw
    columns: int
    joint: int  # the columns that share a covariance matrix
    latent: bool  # whether the chain has its own values of the cells
    tallied: bool  # whether it counts each row's copies in each slot
    sizes: int  # one slot's copies from each group, where a draw records them

    @classmethod
    def of(cls, state: State, columns: int) -> Self:
        """From the shapes of one chain's state."""
        real = state.log_masses.dtype.itemsize
        leaves = jax.tree.leaves(state.params)
        slot = sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a in leaves)
        scalars = 8 + real * (1 + sum(a.size for a in state.hyperparameters.values()))
        joint = max((a.shape[1] for a in leaves if a.shape[1:] == a.shape[-1:] * 2), default=0)
        sizes = 4 * state.extras[SIZES].shape[1] if SIZES in state.extras else 0
        extras = CELLS in state.extras, TALLIES in state.extras, sizes
        return cls(state.labels.shape[0], real, slot, scalars, columns, joint, *extras)

    def draw(self, capacity: int) -> int:
        """The labels, parameters and weights of one draw."""
        labels = self.rows * narrowest_int(capacity).itemsize
        return labels + capacity * (self.slot + self.real + self.sizes) + self.real

    def state(self, capacity: int) -> int:
        row = 4 + self.latent * self.columns * self.real + self.tallied * 4 * capacity
        return self.rows * row + capacity * (4 + self.slot + self.real)

    def least(self, capacity: int) -> int:
        """A few copies of the labels and slots, and a block of likelihoods, on any platform."""
        block = min(self.rows, 1024) * capacity * self.real
        return self.rows * (16 + 2 * self.real) + 4 * capacity * (self.slot + self.real) + block

    def sweeping(self, capacity: int, shape: str) -> int:
        """An estimate of a sweep's temporary arrays. Its factors come from the compiler's plans."""
        throughout = 2 * self.state(capacity) + 3 * self.rows * self.real
        terms = self.columns + self.joint**2
        if shape == "cpu":  # its chains take turns at assignment
            return throughout + self.real * min(self.rows, SUM_BLOCK) * terms
        block = -(-self.rows // -(-self.rows // accelerator_rows(self.columns, capacity)))
        whitened = self.joint if self.joint > UNROLLED_COLUMNS else 0
        return throughout + self.real * block * (
            capacity // 4 + max(terms, capacity * (1 + whitened))
        )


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


def return_freed_memory() -> None:
    """Compiling frees hundreds of megabytes, which glibc would keep from all that follows."""
    with suppress(AttributeError, OSError, TypeError):  # under any other C library
        ctypes.CDLL(None).malloc_trim(0)


def least_free(placement: Placement, on_all_hosts: bool = False) -> int:
    """The bytes free on the fullest device. Hosts that agree on it compile the same programs."""
    free = placement.free_on_accelerators()
    if free is None:
        free = free_on_host() // len(placement.local_devices)
    if on_all_hosts and placement.many_hosts:
        return int(placement.share(free >> 20).min()) << 20
    return free


def microbatch_that_fits(need: Need, free: int, capacity: int, placement: Placement) -> int | None:
    """How many of a device's chains may sweep at once, or `None` if all may.

    It halves the microbatch until it fits, so that a little more or less memory gives the same
    program.
    """
    chains, shards = placement.chains_per_device, placement.shards
    microbatch = chains
    while need.of(chains, microbatch) > free and microbatch > shards:
        microbatch = shards * -(-microbatch // (2 * shards))
    if need.of(chains, microbatch) <= free:
        return None if microbatch == chains else microbatch
    fit = _rounded_down(free // need.of(1)) * len(placement.devices)
    cure = f"`num_chains={fit}` would fit" if fit else "Not even one chain would fit"
    message = (
        f"{placement.num_chains:,} chains of {capacity:,} slots need about "
        f"{as_text(need.of(chains, microbatch))} of memory on each device, "
        f"and {as_text(free)} is free. "
        f"{cure}. The need also falls with the rows[, and with the slots (see `capacity` and "
        "`init`)]."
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
