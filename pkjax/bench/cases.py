"""The runs that `pkjax bench` times."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pkjax._checks import as_count
from pkjax.components import MultivariateNormal, Normal
from pkjax.datasets import galaxy
from pkjax.model import Mixture
from pkjax.priors import DirichletProcess, PitmanYor
from pkjax.run.arguments import as_factory, sampler_name

MODEL = Mixture(PitmanYor(0.3, 1.0), Normal(20.0, 0.01, 2.0, 1.0))  # type: ignore[arg-type]
GALAXIES = 82


class Case(NamedTuple):
    """One run. A single column is like the galaxies, and several hold ten round groups."""

    rows: int
    chains: int
    columns: int = 1
    sampler: Any = "hybrid"
    num_warmup: int = 200
    num_samples: int = 400

    def __str__(self) -> str:
        return f"{sampler_name(self.sampler)}, {self.rows:,} rows, {self.chains:,} chains"

    def model_and_data(self) -> tuple[Mixture, np.ndarray]:
        if self.columns == 1:
            return MODEL, velocities(self.rows)
        random = np.random.default_rng(0)
        centres = random.normal(0, 4, (10, self.columns))
        x = centres[random.integers(10, size=self.rows)]
        x += random.normal(size=x.shape)
        df = self.columns + 3.0
        family = MultivariateNormal(np.zeros(self.columns), 1 / 16, df, df * np.eye(self.columns))  # type: ignore[arg-type]
        return Mixture(DirichletProcess(1.0), family), x  # type: ignore[arg-type]


def usual_chains(on_cpu: bool) -> tuple[int, ...]:
    return (128, 16) if on_cpu else (4_096, 512)


def quick(on_cpu: bool) -> list[Case]:
    """The most telling first, as a slow machine leaves out the last."""
    many = [Case(GALAXIES, chains) for chains in usual_chains(on_cpu)]
    return [*many, Case(1_000, usual_chains(on_cpu)[-1])]


def full(on_cpu: bool) -> list[Case]:
    """Many chains, and long tables."""
    many = [Case(GALAXIES, chains, num_samples=2_000) for chains in usual_chains(on_cpu)]
    long = {"chains": 4, "columns": 10}
    return [
        *many,
        Case(100_000, **long, num_warmup=50, num_samples=50),
        Case(1_000_000, **long, num_warmup=20, num_samples=20),
    ]


def grid(
    on_cpu: bool,
    chains: Sequence[int] | None = None,
    rows: Sequence[int] | None = None,
    samplers: Sequence[Any] | None = None,
) -> list[Case]:
    """Every combination, on one column."""
    chains = sorted({as_count("chains", count) for count in chains or usual_chains(on_cpu)})
    rows = sorted({as_count("rows", count) for count in rows or [GALAXIES]})
    for sampler in samplers or ():
        as_factory(sampler)  # refuse a wrong name now, not minutes later
    each = product(samplers or ["hybrid"], rows, chains)
    return [Case(n, count, sampler=sampler) for sampler, n, count in each]


def velocities(n: int) -> np.ndarray:
    """The galaxy data at their own size, and otherwise fixed draws from three normals like them."""
    if n == GALAXIES:
        return galaxy()
    generator = np.random.default_rng(0)
    cluster = generator.choice(3, n, p=[0.1, 0.85, 0.05])
    return generator.normal(np.take([10, 21, 33], cluster), np.take([0.5, 2, 1], cluster))
