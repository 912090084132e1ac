"""The sizes of a run, fitted to its data and its memory budget.

Stored draws get half of the budget, the default chains' sweeps a quarter, and one chunk's records
a sixteenth. No size that shapes a program depends on the length of the run.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from pkjax._backend.placement import Placement, as_devices, outside_any_mesh
from pkjax._backend.platforms import shape_for, shaped_for
from pkjax._backend.programs import remembered, uncollected
from pkjax._checks import as_count
from pkjax.components.rows import values_of
from pkjax.data.annotation import Annotation
from pkjax.data.table import as_table
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.samplers import DEFAULT_CAPACITY
from pkjax.run import costs
from pkjax.run.arguments import (
    Factory,
    Problem,
    as_factory,
    as_problem,
    as_seed,
    build_kernel,
    check_model,
    sampler_name,
)
from pkjax.run.chunk import Length, start_chain
from pkjax.run.memory import DEFAULT_BUDGET, Footprint, Need, least_free, microbatch_that_fits
from pkjax.run.padding import LONGEST_PADDED, pad_rows, rows_on_devices
from pkjax.run.sampler_choice import choose_sampler, is_tallied
from pkjax.run.slots import FEWEST_SLOTS, capacity_above, capacity_foreseen, capacity_with_room
from pkjax.run.starts import Init, as_init, for_rows, most_clusters
from pkjax.run.stopwatch import Stopwatch

LONGEST_CHUNK = 256
# Of records on each device. A CPU gains from its cache, an accelerator from fewer transfers.
CHUNK_BYTES_ON_A_CPU = 2**23
CHUNK_BYTES_ON_AN_ACCELERATOR = 2**26
_SHARE_OF_SCALARS = 4  # they may take one part in so many besides


@dataclass(frozen=True)
class Plan:
    """Everything about a set of chains that is settled before they start."""

    problem: Problem
    factory: Factory
    sampler: str  # its name, as the user would know it
    seed: np.ndarray
    init: Init
    capacity: int  # at the start
    least_capacity: int
    nominal_capacity: int  # before foresight, so that checkpoints and default chains ignore that
    placement: Placement
    footprint: Footprint
    padded_rows: int | None  # the data's length on the devices, if the kernel takes added rows
    budget: int
    compiling: Stopwatch  # tracing included
    unknowns: dict[str, Any] | None = None  # each chain's first values, if not the usual ones
    # Problems that share the chains equally, of which `problem` is the longest. Else it has all.
    batch: tuple[Problem, ...] = ()
    in_stages: bool = False  # whether a sweep is worth several calls, for compiling sooner
    least_growth: int = 1  # the fewest slots that are worth compiling anew for
    fits_starts: bool = False  # whether the chains start from a first fit, and not far apart

    @property
    def num_chains(self) -> int:
        return self.placement.num_chains

    @property
    def rows(self) -> int:
        """On the devices."""
        return self.padded_rows or self.footprint.rows

    @property
    def size(self) -> costs.Size:
        footprint, problem = self.footprint, self.problem
        rows = len(problem.x) * (costs.ROWS_FOR_A_TALLY if problem.design.copies else 1)
        return costs.Size(rows, footprint.slot // footprint.real, self.capacity)

    @property
    def is_long(self) -> bool:
        return (self.problem.design.copies or len(self.problem.x)) > costs.LONGEST_SHORT_TABLE

    def grown(self, capacity: int, needed: int) -> int:
        """The capacity that follows `capacity`, once the chains want `needed` slots."""
        if self.least_growth > 1 and capacity < (usual := _usual_capacity(self.problem, 1)):
            return max(needed, usual)  # too few were asked for
        worthwhile = min(capacity + self.least_growth, self.footprint.rows)
        return max(needed, capacity_above(worthwhile - 1))

    def chunk_length(self, capacity: int) -> Length:
        """An accelerator thins its own draws, so its chunks may make more than they hold whole."""
        draw = replace(self.footprint, rows=self.rows).draw(capacity)
        most = CHUNK_BYTES_ON_A_CPU if self.placement.on_cpu else CHUNK_BYTES_ON_AN_ACCELERATOR
        room = min(
            self.budget // 16 // (draw * self.num_chains),
            most // (draw * self.placement.chains_per_device),
        )
        whole = max(1, min(room, LONGEST_CHUNK))
        if self.placement.shape == "cpu":
            return Length(whole, whole)
        more = whole * draw // (_SHARE_OF_SCALARS * self.footprint.scalars)
        return Length(max(whole, min(more, LONGEST_CHUNK)), whole)

    def need(self, capacity: int, draws: int = 1) -> Need:
        """An estimate. A chunk holds the state before and after it, and records of `draws`."""
        own = replace(self.footprint, rows=self.rows)
        records = draws * (own.draw(capacity) + own.scalars)
        records *= 1 if self.placement.shape == "cpu" else 2  # packed, and then unpacked
        sweeping = own.sweeping(capacity, self.placement.shape)
        return Need(2 * own.state(capacity) + records, sweeping)

    def stride(self, capacity: int, num_samples: int) -> int:
        """Every how many draws one is stored whole.

        A power of two, so that a run which grows or is extended can thin what it has stored.
        """
        room = max(1, self.budget // 2 // (self.footprint.draw(capacity) * self.num_chains))
        return 1 << (-(-num_samples // room) - 1).bit_length()

    def stored_bytes(self, capacity: int, num_samples: int) -> int:
        stored = -(-num_samples // self.stride(capacity, num_samples))
        return stored * self.footprint.draw(capacity) * self.num_chains


def make_plan(
    model: Any,
    data: Any,
    *,
    seed: Any = 0,
    num_chains: int | None = None,
    sampler: Any = "hybrid",
    capacity: int | None = None,
    init: Any = None,
    devices: Any = None,
    memory_budget: float = DEFAULT_BUDGET,
    every_core: bool = False,
    annotation: Annotation | None = None,
    is_brief: bool = False,
    batch: Sequence[Problem] = (),
    saved_sampler: str | None = None,
) -> Plan:
    """Check the arguments, which are those of `sample`, and fill in the defaults.

    With no `sampler`, one is chosen. A run that `is_brief` would spend much of its time compiling
    or warming up, so it spares both. The problems of a `batch` share the chains.
    """
    if isinstance(memory_budget, float) and np.isfinite(memory_budget):
        memory_budget = int(memory_budget)
    budget = as_count("memory_budget", memory_budget)
    seed, devices = as_seed(seed), as_devices(devices)
    check_model(model)
    asked = None if sampler is None else as_factory(sampler)
    n = 0 if asked else len(as_table(data).cells[0])
    weights = annotation.weights if annotation else None
    factory = choose_sampler(asked, model, n, weights, shape_for(devices[0]), saved_sampler)
    problem = as_problem(model, data, annotation, weights is not None and is_tallied(factory))
    init = as_init(init, len(problem.encoded), model.prior.most_clusters)
    if annotation is not None:
        init = for_rows(init, problem.rows, problem.design.known)
    num_chains = _chosen_chains(num_chains, init)
    nominal, least = _first_and_least_capacity(capacity, init, problem)
    first = max(nominal, _usual_capacity(problem, num_chains or 1)) if capacity is None else nominal
    compiling = Stopwatch()
    with compiling, tracing(problem, shape_for(devices[0])):
        # Any capacity gives the same footprint, and an absurd one could not even be traced.
        kernel = build_kernel(factory, problem.working, min(first, 2**20))
        rows = rows_on_devices(kernel, problem.x)
        padded = pad_rows(problem.data, rows) if rows else problem.data  # to share one trace
        footprint = replace(remembered(_footprint, kernel, padded), rows=len(problem.x))
    if num_chains is None:
        cells = problem.x.size * (costs.COPIES_FOR_A_TALLY if problem.design.copies else 1)
        num_chains = _default_chains(cells, devices[0].platform)
        while num_chains > 2 and num_chains * footprint.least(nominal) > budget // 4:
            num_chains //= 2
    placement = Placement(devices, num_chains, every_core)
    sizes = (first, least, nominal, placement, footprint, rows, budget)
    least_growth = DEFAULT_CAPACITY if _is_short(problem) else 1
    name = sampler_name(asked or factory)
    plan = Plan(problem, factory, name, seed, init, *sizes, compiling)
    plan = replace(plan, batch=(*batch,), least_growth=least_growth)
    plan = _sparing_a_brief_run(plan) if is_brief else plan
    microbatch_that_fits(
        plan.need(first), least_free(placement), first, placement
    )  # or else refuse
    return plan


def _sparing_a_brief_run(plan: Plan) -> Plan:
    # By the padded length, so that nearby tables share their programs.
    size = plan.size._replace(rows=plan.rows)
    plan = replace(plan, in_stages=size.repays_stages(plan.num_chains, plan.placement.shards))
    if plan.batch:
        return plan
    least_growth = 1 if plan.is_long else costs.SLOTS_WORTH_COMPILING
    return replace(plan, least_growth=least_growth, fits_starts=True)


@contextmanager
def tracing(problem: Problem, shape: str) -> Iterator[None]:
    """The context in which a run's programs are made."""
    with problem.precision(), shaped_for(shape), outside_any_mesh(), uncollected():
        yield


def state_shapes(problem: Problem, factory: Factory, capacity: int) -> Any:
    """The shapes of one chain's state, found without compiling."""
    with problem.precision():
        return _shapes(build_kernel(factory, problem.working, capacity), problem.data)


def _shapes(kernel: Kernel, data: Any) -> Any:
    labels = jax.ShapeDtypeStruct((len(values_of(data)),), np.int32)
    return start_chain.eval_shape(kernel, np.zeros(2, np.uint32), np.int32(0), data, labels)


def _footprint(kernel: Kernel, data: Any) -> Footprint:
    return Footprint.of(_shapes(kernel, data), math.prod(values_of(data).shape[1:]))


def _chosen_chains(num_chains: int | None, init: Init) -> int | None:
    chosen = None if num_chains is None else as_count("num_chains", num_chains)
    if not isinstance(init, np.ndarray) or init.ndim == 1:
        return chosen
    if chosen not in (None, len(init)):
        raise ValueError(f"init has labels for {len(init)} chains, but num_chains is {chosen}.")
    return len(init)


def _is_short(problem: Problem) -> bool:
    """Whether spare slots cost less than compiling again."""
    return len(problem.x) <= LONGEST_PADDED


def _usual_capacity(problem: Problem, chains: int) -> int:
    """That of a run which asks for none."""
    prior, rows = problem.model.prior, len(problem.x)
    foreseen = capacity_foreseen(prior, rows, chains) if _is_short(problem) else 0
    return max(_first_and_least_capacity(None, None, problem)[0], foreseen)


def _first_and_least_capacity(
    capacity: int | None, init: Init, problem: Problem
) -> tuple[int, int]:
    n, known = problem.design.copies or len(problem.x), problem.design.known
    if capacity is None:
        first, least = min(DEFAULT_CAPACITY, capacity_above(n)), FEWEST_SLOTS
    else:
        first = least = as_count("capacity", capacity)
    clusters = most_clusters(init)
    if known is not None and not isinstance(init, np.ndarray):
        clusters += int(known.max()) + 1
    return (first if clusters < first else capacity_with_room(clusters)), least


def _default_chains(cells: int, platform: str) -> int:
    """Many while they are nearly free, and four, enough to compare, once the data are large."""
    work, most = (2**15, 128) if platform == "cpu" else (2**24, 512)
    return max(4, min(most, 1 << (work // cells).bit_length() >> 1))
