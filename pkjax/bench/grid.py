"""Measurements over numbers of chains, numbers of rows and samplers."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pkjax._checks import as_count
from pkjax.bench.hardware import machine
from pkjax.bench.measurement import measure
from pkjax.bench.report import Report
from pkjax.components import Normal
from pkjax.datasets import galaxy
from pkjax.model import Mixture
from pkjax.posterior.advice import Advice, message_of
from pkjax.priors import PitmanYor
from pkjax.run.arguments import as_factory, sampler_name
from pkjax.run.memory import DoesNotFitError

MODEL = Mixture(PitmanYor(0.3, 1.0), Normal(20.0, 0.01, 2.0, 1.0))  # type: ignore[arg-type]
# Chains, rows and samplers.
ON_A_CPU = (1, 16, 128), (82, 1_000), ("hybrid", "marginal")
ON_AN_ACCELERATOR = (8, 64, 512, 4_096), (82, 10_000), ("hybrid",)


def run_grid(
    chains: Sequence[int] | None = None,
    rows: Sequence[int] | None = None,
    samplers: Sequence[Any] | None = None,
    *,
    num_warmup: int = 200,
    num_samples: int = 400,
    seed: Any = 0,
    devices: Any = None,
    progress: bool = True,
) -> Report:
    """Measure every combination, under `PitmanYor(0.3, 1)` and `Normal(20, 0.01, 2, 1)`.

    The defaults suit the device. A run that cannot fit in memory, or that meets its work limit,
    is listed in the report as left out.
    """
    hardware = machine(devices)
    defaults = ON_A_CPU if hardware["platform"] == "cpu" else ON_AN_ACCELERATOR
    chains = sorted({as_count("chains", count) for count in chains or defaults[0]})
    rows = sorted({as_count("rows", count) for count in rows or defaults[1]})
    samplers = samplers or defaults[2]
    for sampler in samplers:
        as_factory(sampler)  # refuse a wrong name now, not minutes later
    shared = {"num_warmup": num_warmup, "num_samples": num_samples, "seed": seed}
    measurements = []
    left_out: list[str] = []
    cells = list(itertools.product(samplers, rows, chains))
    for sampler, n, count in tqdm(cells, disable=not progress, unit="run"):
        options = shared | {"sampler": sampler, "num_chains": count, "devices": devices}
        try:
            measurements.append(measure(MODEL, velocities(n), **options))
        except (DoesNotFitError, RuntimeError) as error:
            run = f"{sampler_name(sampler)}, {n:,} rows, {count:,} chains"
            # Not the error itself, whose traceback would keep the run's arrays alive.
            left_out.append(Advice.of("{run}: {why}", run=run, why=message_of(error)))
    return Report(measurements, hardware, left_out)


def velocities(n: int) -> np.ndarray:
    """The galaxy data at their own size, and otherwise fixed draws from three normals like them."""
    x = galaxy()
    if n == len(x):
        return x
    generator = np.random.default_rng(0)
    cluster = generator.choice(3, n, p=[0.1, 0.85, 0.05])
    return generator.normal(np.take([10, 21, 33], cluster), np.take([0.5, 2, 1], cluster))
