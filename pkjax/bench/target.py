"""What a sweep would cost on a card that is not there, read from XLA's optimised program."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pkjax._backend.placement import CHAINS as CHAINS_AXIS
from pkjax._backend.placement import Placement
from pkjax.bench.cards import CARDS, absent_devices, placed_as
from pkjax.bench.cases import GALAXIES, MODEL, velocities
from pkjax.bench.launches import count_launches
from pkjax.components import MultivariateNormal
from pkjax.datasets import penguins
from pkjax.fitting.choice import choose
from pkjax.fitting.tables import plan_for
from pkjax.model import Mixture
from pkjax.posterior.text import align
from pkjax.run.arguments import sampler_name
from pkjax.run.chains import Chains
from pkjax.run.memory import as_text
from pkjax.run.plan import Plan, make_plan

CHAINS = 512
FORMAT_VERSION = 2
LEGEND = """\
These are counts, not times, for one sweep of all the chains and the record of its draw.
Launches are kernels and copies. A wait is a test on data, for which the card waits on the host.
A + marks a loop of random length, counted as one turn. Memory is the compiler's figure."""

_JAXS_SHARE = 0.75  # of a card's memory, by default


@dataclass(frozen=True)
class Counts:
    """One sweep on a card. `launches`, `waits` and `open_loops` are as in `Launches`.

    Attributes:
        memory: the compiler's bytes for the whole program of a chunk.
        estimate: the bytes that a run expects before it compiles.
    """

    case: str
    sampler: str
    rows: int
    chains: int
    microbatches: int
    shape: str
    launches: int
    waits: int
    open_loops: int
    memory: int
    estimate: int


class _OnAbsentCard(Placement):
    """Its arrays are only shapes, so chains compile what they would run and run nothing."""

    def __init__(self, card: str, devices: list, num_chains: int) -> None:
        super().__init__(devices, num_chains)
        self._card = card

    def start(self, program: Any, arguments: tuple) -> Callable[[], Any]:
        return lambda: self._put(program.out_info, CHAINS_AXIS)

    def free_on_accelerators(self) -> int:
        return int(CARDS[self._card].gigabytes * 10**9 * _JAXS_SHARE)

    def _put(self, tree: Any, spec: Any) -> Any:
        return placed_as(self._sharding(spec), tree)


def compile_for(card: str, plan: Plan) -> Chains:
    """Chains that cannot run, with their programs compiled for the plan's absent devices."""
    placement = _OnAbsentCard(card, plan.placement.devices, plan.num_chains)
    chains = Chains(replace(plan, placement=placement))
    chains.prepare()
    return chains


def counts_of(case: str, chains: Chains) -> Counts:
    plan, program, microbatch = chains.plan, chains.prepare(), chains.compiler.microbatch
    launches, sizes = count_launches(program.as_text(), outer_loop=True), program.memory_analysis()
    held = plan.placement.chains_per_device
    need = plan.need(chains.capacity, plan.chunk_length(chains.capacity).whole)
    return Counts(
        case=case,
        sampler=sampler_name(plan.factory),
        rows=len(plan.problem.x),
        chains=plan.num_chains,
        microbatches=-(-held // (microbatch or held)),
        shape=chains.compiler.shape,
        launches=launches.kernels,
        waits=launches.waits,
        open_loops=launches.open_loops,
        memory=sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes,
        estimate=need.of(held, microbatch),
    )


def run_counts(
    card: str,
    chains: Sequence[int] | None = None,
    rows: Sequence[int] | None = None,
    samplers: Sequence[Any] | None = None,
    progress: bool = True,
) -> list[Counts]:
    """Those of the benchmark's model. With no `rows` or `samplers`, the penguins' too."""
    devices, plans = absent_devices(card), []
    for sampler, n, count in product(
        samplers or ["hybrid"], rows or [GALAXIES], chains or [CHAINS]
    ):
        plan = make_plan(MODEL, velocities(n), sampler=sampler, num_chains=count, devices=devices)
        plans.append(("galaxies" if n == GALAXIES else "one column", plan))
    if not rows and not samplers:
        plans += [case for count in chains or [CHAINS] for case in penguin_plans(count, devices)]
    cases = tqdm(plans, disable=not progress, unit="program")
    return [counts_of(case, compile_for(card, plan)) for case, plan in cases]


def penguin_plans(num_chains: int, devices: list) -> Iterator[tuple[str, Plan]]:
    table = penguins().drop(columns="species")
    x = np.asarray(table.select_dtypes("float").dropna())
    model = Mixture(MODEL.prior, MultivariateNormal.from_data(x))
    yield (
        "penguins, MultivariateNormal",
        make_plan(model, x, num_chains=num_chains, devices=devices),
    )
    yield "penguins, pk.fit", plan_for(choose(table, None, None), 0, num_chains, devices)


def as_dict(card: str, counts: Sequence[Counts]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "target": card, "counts": [*map(asdict, counts)]}


def as_table(card: str, counts: Sequence[Counts]) -> str:
    rows = [["case", "sampler", "rows", "chains", "microbatches", "launches", "waits", "memory"]]
    for it in counts:
        sizes = (f"{size:,}" for size in (it.rows, it.chains, it.microbatches))
        least = (f"{count:,}{'+' * bool(it.open_loops)}" for count in (it.launches, it.waits))
        rows.append([it.case, it.sampler, *sizes, *least, as_text(it.memory)])
    return "\n".join([f"Compiled for an {CARDS[card].name}.", "", *align(rows), "", LEGEND])
