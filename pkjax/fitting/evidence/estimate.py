"""The evidence from independent batches of particles, and how hard they must work."""

import math
import numbers
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp
from tqdm.auto import tqdm

from pkjax._backend.cores import usable_cores
from pkjax._backend.placement import as_devices
from pkjax._checks import as_count
from pkjax.components.rows import Data, parts_of, with_bounds
from pkjax.data.annotating import annotate
from pkjax.fitting.evidence.batch import Batch, Effort, Filter
from pkjax.fitting.evidence.cells import is_latent
from pkjax.model import Mixture
from pkjax.run import plan
from pkjax.run.arguments import Problem, as_problem

_BATCHES = 16
_FIRST_BATCHES = 4  # after which a hopeless effort is given up
_MOST_BATCHES = 256
_MOST_SPREAD = 1.25  # of the batches' logs. Beyond it their mean rests on one or two of them
_FEWEST_EFFECTIVE = 4.0  # particles, in a typical batch at its hardest row
_BLOCK_ON_A_CPU = 256
_BLOCK_ON_AN_ACCELERATOR = 2048
_MOST_THREADS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """The result of `pk.evidence`. Two log evidences of the same data differ by a log Bayes factor.

    Attributes:
        log_evidence: the log marginal likelihood, in the units of the data.
        standard_error: its Monte Carlo error, from the spread of the batches.
        batches: each independent batch's own estimate of `log_evidence`.
        num_particles: the particles in each batch.
    """

    log_evidence: float
    standard_error: float
    batches: Float[np.ndarray, " batches"]
    num_particles: int

    def __repr__(self) -> str:
        return (
            f"Log evidence {self.log_evidence:.2f} ± {self.standard_error:.2g}, from "
            f"{len(self.batches)} batches of {self.num_particles:,} particles"
        )


def evidence(
    model: Mixture,
    data: Any,
    *,
    seed: Any = 0,
    groups: Any = None,
    tolerance: float = 0.5,
    num_particles: int | None = None,
    max_particles: int = 16_384,
    progress: bool = True,
    device: Any = None,
) -> Evidence:
    """The log marginal likelihood of `data` under `model`, with its standard error.

    Batches of particles take in the rows one at a time, and sweep those seen so far (Chopin 2002).
    If the batches disagree, or one row leaves few particles with any weight, it starts again with
    four times the particles. A rounded measurement counts by its mean density between its bounds,
    and a count, a rating or a category by its probability.

    Args:
        model: the mixture. Its unknown numbers are integrated over their hyperpriors.
        data: an array, a list or a table, with one row for each observation.
        seed: an integer or a JAX key.
        groups: each row's group, or the name of their column, for a `Hierarchical` prior.
        tolerance: the largest standard error to return. It works on until it is below this.
        num_particles: in each batch, at first. By default 256, or 2,048 on an accelerator.
        max_particles: the most in a batch, beyond which it refuses.
        progress: whether to show a progress bar on standard error.
        device: the JAX device to run on; by default the first.

    Returns:
        An `Evidence`, with `log_evidence` and `standard_error`.

    Raises:
        ValueError: for a bad argument or cell, or a hyperprior too vague for the dtype.
        RuntimeError: if `max_particles` give no estimate that can be trusted to `tolerance`.
        FloatingPointError: if a row's density is not finite.

    Examples:
        >>> import pkjax as pk
        >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(20, 0.01, 2, 1))
        >>> round(pk.evidence(model, pk.datasets.galaxy(), progress=False).log_evidence)
        -219
    """
    if not isinstance(tolerance, numbers.Real) or not tolerance > 0:
        raise ValueError(f"tolerance must be a number above zero, but is {tolerance!r}.")
    most, words = as_count("max_particles", max_particles), plan.as_seed(seed)
    device = as_devices([device or jax.local_devices()[0]])[0]
    on_cpu = device.platform == "cpu"
    block = _BLOCK_ON_A_CPU if on_cpu else _BLOCK_ON_AN_ACCELERATOR
    wanted = min(block, most) if num_particles is None else num_particles
    block = min(block, as_count("num_particles", wanted, least=16))
    own = getattr(getattr(model, "component", None), "columns", None) or ()
    data, annotation = annotate(data, groups, None, None, own)
    problem = as_problem(model, data, annotation)
    offset, particles = _to_data_units(problem), Filter(problem, block, device)
    effort = Effort(-(-wanted // block), sweeps=1)

    threads = min(usable_cores(), _MOST_THREADS) if on_cpu else 1
    with (
        tqdm(total=0, disable=not progress, unit="batch") as bar,
        ThreadPoolExecutor(threads) as pool,
    ):

        def run(effort: Effort, numbers: range) -> list[Batch]:
            def one(number: int) -> Batch:
                batch = particles.run(np.random.default_rng([*words, *effort, number]), effort)
                bar.update()
                return batch

            bar.total += len(numbers)
            return list(pool.map(one, numbers))

        try:
            while isinstance(found := _attempt(partial(run, effort), float(tolerance)), str):
                if 4 * effort.blocks * block > most:
                    raise RuntimeError(
                        f"With {effort.blocks * block:,} particles in each batch, {found} Raise "
                        "max_particles, or see whether the base is too narrow or too vague for "
                        "these data."
                    )
                effort = Effort(4 * effort.blocks, effort.sweeps + 1)
        finally:
            particles.stopped.set()  # so that an error or Ctrl-C need not wait for other batches
    log_mean = float(logsumexp(found) - math.log(len(found)) + offset)
    return Evidence(log_mean, standard_error(found), found + offset, effort.blocks * block)


def standard_error(logs: Float[np.ndarray, " batches"]) -> float:
    """Of the log of the batches' mean.

    Few batches seldom show the long upper tail, so it is at least what a lognormal law would give.
    """
    ratios = np.exp(logs - logsumexp(logs)) * len(logs)
    return math.sqrt(max(ratios.var(ddof=1), math.expm1(logs.var(ddof=1))) / len(logs))


def _attempt(
    run: Callable[[range], list[Batch]], tolerance: float
) -> Float[np.ndarray, " batches"] | str:
    """The batches' estimates at one effort, or why they cannot be trusted."""
    batches: list[Batch] = []
    wanted = _FIRST_BATCHES
    while True:
        batches += run(range(len(batches), wanted))
        logs, is_early = np.array([own.log_evidence for own in batches]), wanted < _BATCHES
        typical = sorted(batches, key=lambda own: own.fewest)[len(batches) // 2]
        if np.isinf(logs).any():
            return f"row {batches[logs.argmin()].row} had no density under any of them."
        if typical.fewest < _FEWEST_EFFECTIVE:
            return (
                f"the particles collapsed: row {typical.row} left the weight on about "
                f"{typical.fewest:.0f} of them, so the evidence would be too low."
            )
        if (spread := logs.std(ddof=1)) > _MOST_SPREAD * (2 if is_early else 1):
            return f"the batches disagree: their log evidences have an SD of {spread:.1f}."
        if is_early:
            wanted = _BATCHES
            continue
        if (error := standard_error(logs)) <= tolerance:
            return logs
        # With a margin, since stopping at the first lucky spread would understate the error.
        wanted = math.ceil(1.3 * len(batches) * (error / tolerance) ** 2)
        if wanted > _MOST_BATCHES:
            return f"the standard error is {error:.2g}, which is far above the tolerance."


def _to_data_units(problem: Problem) -> float:
    """What the log evidence of the working rows must gain to be that of the data."""
    component, rows = problem.model.component, parts_of(problem.data).rows
    total = float(component.log_jacobian(problem.encoded, problem.units).sum())
    if not isinstance(rows, Data):
        return total
    # Particles find the probability of a rounded cell's interval, where a density is wanted.
    queries = with_bounds(component.as_queries(problem.encoded))
    is_rounded = is_latent(rows) & (queries.low == queries.high)
    widths = np.where(is_rounded, rows.high - rows.low, 1).astype(float)
    for row, *_ in np.argwhere(np.isinf(widths))[:1]:
        raise ValueError(
            f"Row {row} has an amount above zero that is within half its resolution of zero, so it "
            "has no density. Correct the value, or the resolution."
        )
    return total - float(np.log(widths).sum())
