"""A run from its first sweep to its last: warm-up, the slots that it settles on, then the draws."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from pkjax._checks import as_count
from pkjax.run.chains import Chains, Pending
from pkjax.run.slots import capacity_with_room, with_room
from pkjax.run.store import Store

MOST_SWEEPS = 2**31 - 1

# Slots are given back once that saves several compilations' worth of a CPU core. The costs are
# constants, since a decision by the clock would make the draws depend on the machine.
SECONDS_PER_ROW_AND_SLOT = 3e-9
SECONDS_PER_PARAMETER = 1e-10  # for each row and slot, besides
SECONDS_WORTH_COMPILING = 15.0
ACCELERATORS_GAIN = 500  # an H100 sweeps like 170 cores, and takes three times as long to compile


class Schedule(NamedTuple):
    """The length of a run."""

    num_warmup: int
    num_samples: int
    thin: int

    @classmethod
    def checked(cls, num_warmup: Any, num_samples: Any, thin: Any) -> Self:
        warmup = as_count("num_warmup", num_warmup, least=0)
        return cls(warmup, as_count("num_samples", num_samples), as_count("thin", thin))

    @property
    def sweeps(self) -> int:
        return self.num_warmup + self.num_samples * self.thin

    def next_review(self, sweeps_done: int) -> int:
        """The slots are reviewed at the end of warm-up, at its half, at its quarter and so on."""
        review = self.num_warmup
        while review // 2 > max(sweeps_done, 3):
            review //= 2
        return review


@dataclass
class Counters:
    """What a run carries besides its chains and its draws."""

    peak_clusters: int = 0  # since the last review
    exhausted_in_warmup: int = 0
    exhausted: int = 0


@dataclass
class Run:
    """A run in progress. A checkpoint holds all of this."""

    schedule: Schedule
    chains: Chains
    counters: Counters
    store: Store
    _unstored: Pending | None = None  # the last chunk's draws, stored while the next chunk runs

    @property
    def finished(self) -> bool:
        return self.chains.sweeps >= self.schedule.sweeps

    def advance(self, most_sweeps: int) -> int:
        """Run one chunk, of about `most_sweeps` or fewer, and return its number of sweeps."""
        warming_up = self.chains.sweeps < self.schedule.num_warmup
        return self._warm_up(most_sweeps) if warming_up else self._draw(most_sweeps)

    def settle(self) -> None:
        """Bring the store level with the chains."""
        if self._unstored is not None:
            self.store.add(self._unstored.fetch(), self._unstored.stride)
            self._unstored = None

    def _warm_up(self, most_sweeps: int) -> int:
        chains, counters = self.chains, self.counters
        review = self.schedule.next_review(chains.sweeps)
        outcome = chains.advance(min(most_sweeps, review - chains.sweeps))
        counters.exhausted_in_warmup += outcome.exhausted
        counters.peak_clusters = max(counters.peak_clusters, outcome.peak_clusters)
        if chains.sweeps == review:
            self._review_slots(counters.peak_clusters)
            counters.peak_clusters = 0
        return outcome.sweeps

    def _draw(self, most_sweeps: int) -> int:
        chains, thin = self.chains, self.schedule.thin
        left = (self.schedule.sweeps - chains.sweeps) // thin
        outcome = chains.advance(
            min(left, max(1, most_sweeps // thin)),
            thin,
            self.settle,
            draws_done=self.schedule.num_samples - left,
            stride=self.store.stride_for(chains.capacity),
        )
        self.counters.exhausted += outcome.exhausted
        self._unstored = outcome.draws
        return outcome.sweeps

    def _review_slots(self, peak: int) -> None:
        chains, plan = self.chains, self.chains.plan
        last = chains.sweeps == self.schedule.num_warmup
        if last and chains.capacity < min(with_room(peak), plan.footprint.rows):
            chains.resize(capacity_with_room(peak))
            return
        fewer = max(capacity_with_room(peak + peak // 4), plan.least_capacity)
        if 3 * fewer <= 2 * chains.capacity and self._pays_to_drop(chains.capacity - fewer):
            chains.resize(fewer)

    def _pays_to_drop(self, slots: int) -> bool:
        plan, size = self.chains.plan, self.chains.plan.footprint
        # The draws are taken to last as long as warm-up. Their true number must not count, or an
        # extended run would differ from an unbroken one.
        sweeps = 2 * self.schedule.num_warmup - self.chains.sweeps
        each = SECONDS_PER_ROW_AND_SLOT + SECONDS_PER_PARAMETER * size.slot / size.real
        each /= 1 if plan.placement.on_cpu else ACCELERATORS_GAIN
        return each * size.rows * slots * plan.num_chains * sweeps > SECONDS_WORTH_COMPILING
