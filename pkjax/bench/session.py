"""One call of `pkjax bench`: its checks and its runs, each shown as it ends."""

import math
import time
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

from pkjax._advice import Advice, message_of
from pkjax._backend.host import host_devices
from pkjax._backend.placement import as_devices
from pkjax.bench import cases, exactness, report
from pkjax.bench.hardware import machine
from pkjax.bench.measurement import Measurement, measure
from pkjax.run.memory import DoesNotFitError

QUICK_SECONDS = 55.0
FULL_SECONDS = 570.0
_NEXT_OVER_LONGEST = 2  # how much longer than any so far a further run is taken to be

Run = tuple[cases.Case, list]  # with its devices


def run_bench(
    chains: Sequence[int] | None = None,
    rows: Sequence[int] | None = None,
    samplers: Sequence[Any] | None = None,
    *,
    check: bool = False,
    seed: Any = 0,
    show: Callable[[str], None] = lambda line: None,
    began: float | None = None,
    **lengths: int,
) -> report.Report:
    """Time the grid that is asked for, or else the usual runs, which keep to a limit of time.

    With `check`, the samplers are first compared with enumeration, the usual runs are the full
    ones, and an accelerator's are repeated on its host's CPU. `began` is by `time.monotonic`.
    """
    began, devices = began or time.monotonic(), as_devices(None)
    is_usual = not (chains or rows or samplers)

    def runs_on(devices: list) -> list[Run]:
        on_cpu, usual = devices[0].platform == "cpu", cases.full if check else cases.quick
        own = usual(on_cpu) if is_usual else cases.grid(on_cpu, chains, rows, samplers)
        return [(case._replace(**lengths), devices) for case in own]  # type: ignore[arg-type]

    runs = runs_on(devices)
    if check and devices[0].platform != "cpu" and (host := host_devices()):
        runs = [run for pair in zip_longest(runs, runs_on(host)) for run in pair if run]
    hardware, checks = machine(devices), []
    show("\n".join([*report.machine_lines(hardware), ""]))
    if check:
        show(exactness.HEADING)
        for sampler, columns in exactness.cases_for(samplers):
            checks.append(exactness.check(sampler, columns, seed=seed, devices=devices))
            show(str(checks[-1]))
        show("")
    limit = (FULL_SECONDS if check else QUICK_SECONDS) if is_usual and not lengths else math.inf
    show(report.HEADING)
    measurements, left_out = _measure_each(runs, seed, began + limit, show)
    return report.Report(measurements, hardware, left_out, checks)


def _measure_each(
    runs: Sequence[Run], seed: Any, deadline: float, show: Callable[[str], None]
) -> tuple[list[Measurement], list[str]]:
    """The measurements, and why any run was left out."""
    measurements: list[Measurement] = []
    left_out: list[str] = []
    longest = 0.0
    for case, devices in runs:
        began, name = time.monotonic(), f"{case}, on {devices[0].device_kind}"
        if measurements and began + _NEXT_OVER_LONGEST * longest > deadline:
            left_out.append(f"{name}: it might have passed the limit of time.")
            continue
        options = {"sampler": case.sampler, "num_chains": case.chains, "devices": devices}
        lengths = {"num_warmup": case.num_warmup, "num_samples": case.num_samples}
        try:
            model, x = case.model_and_data()
            measurements.append(measure(model, x, seed=seed, **options | lengths))
            show(report.as_line(measurements[-1]))
        except (DoesNotFitError, RuntimeError) as error:
            # Not the error itself, whose traceback would keep the run's arrays alive.
            left_out.append(Advice.of("{run}: {why}", run=name, why=message_of(error)))
        longest = max(longest, time.monotonic() - began)
    return measurements, left_out
