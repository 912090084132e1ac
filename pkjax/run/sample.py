"""Running many chains to a posterior."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from pkjax.model import Mixture
from pkjax.posterior.draws import RunInfo
from pkjax.posterior.misfit import find_misfits, misfit_warning
from pkjax.posterior.posterior import Posterior
from pkjax.run.annotating import annotate
from pkjax.run.arguments import Factory, sampler_name
from pkjax.run.chains import Chains
from pkjax.run.checkpoint import Checkpoint
from pkjax.run.drive import drive
from pkjax.run.fingerprint import fingerprint
from pkjax.run.memory import DEFAULT_BUDGET, check_draws_fit
from pkjax.run.plan import Plan, make_plan
from pkjax.run.schedule import MOST_SWEEPS, Counters, Run, Schedule
from pkjax.run.store import Store


def sample(
    model: Mixture,
    data: Any,
    *,
    seed: Any = 0,
    groups: Any = None,
    known: Any = None,
    weights: Any = None,
    num_chains: int | None = None,
    num_warmup: int = 500,
    num_samples: int = 500,
    thin: int = 1,
    sampler: str | Factory = "hybrid",
    capacity: int | None = None,
    init: Any = None,
    progress: bool = True,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_budget: float = DEFAULT_BUDGET,
) -> Posterior:
    """Draw from the posterior of `model` given `data`.

    Chains work in float32, unless x64 is on and the data are not float32. Ctrl-C returns the draws
    made so far, with `run.interrupted` set, or raises as usual if there are none yet.

    Args:
        model: the mixture.
        data: an array, a list or a table, with one row for each observation.
        seed: an integer or a JAX key.
        groups: each row's group, for a `Hierarchical` prior. This and the next two are arrays with
            an entry for each row, or names of columns.
        known: each row's class, and `None` or NaN where it is unknown. Rows of one class share a
            component, and rows of different classes never do.
        weights: whole numbers. The posterior is that of the rows repeated so often.
        num_chains: by default 128 for small data (512 on an accelerator), down to 4 for large.
        num_warmup: sweeps to discard.
        num_samples: draws to keep from each chain.
        thin: sweeps for each kept draw.
        sampler: "hybrid", "hybrid_slice", "hybrid_mh", "marginal", "conditional", "collapsed", or a
            function `(model, capacity) -> Kernel`, like `functools.partial(pk.kernels.hybrid_mh,
            tilt=50)`.
        capacity: the slots to start with. They grow when needed, and the answer does not depend on
            them.
        init: a number of clusters, among which the rows are dealt at random, or labels of shape
            (rows,) or (chains, rows). By default the chains start far apart.
        progress: whether to show a progress bar on standard error.
        devices: JAX devices to spread the chains over; by default all, on every host.
        checkpoint: a folder to save to every few seconds. The same call resumes from it, and one
            with a larger `num_samples` extends it, to the draws of an unbroken run.
        memory_budget: bytes, 1 GiB by default. Labels, parameters and weights are thinned evenly to
            fit in half of it. Scalars are kept for every draw.

    Returns:
        A `Posterior`. Print it to see the number of clusters and whether to trust the run.

    Raises:
        ValueError: for a bad argument, a checkpoint of another run, or a run too large for memory.
        RuntimeError: at the conditional sampler's work limit.
        FloatingPointError: if a chain's state stops being finite.

    Examples:
        >>> import pkjax as pk
        >>> x = pk.datasets.galaxy()
        >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal.from_data(x))
        >>> pk.sample(model, x, num_chains=8, num_samples=100, progress=False).labels.shape
        (8, 100, 82)
    """
    began = time.perf_counter()
    schedule = Schedule.checked(num_warmup, num_samples, thin)
    own = getattr(getattr(model, "component", None), "columns", None) or ()
    data, annotation = annotate(data, groups, known, weights, own)
    plan = make_plan(
        model,
        data,
        seed=seed,
        num_chains=num_chains,
        sampler=sampler,
        capacity=capacity,
        init=init,
        devices=devices,
        memory_budget=memory_budget,
        every_core=True,
        annotation=annotation,
    )
    run = execute(plan, [schedule], identity_of(plan, schedule), checkpoint, progress)
    post = posterior_of(run, sampler, began)
    warn_of_faults(post.run, run.store.count)
    seen = post._unweighted
    misfits = find_misfits(post.model.component, seen.data, seen._draws)
    for how in misfits:
        warnings.warn(misfit_warning(how), stacklevel=2)
    return replace(post, run=replace(post.run, misfits=misfits))


def execute(
    plan: Plan,
    stages: Sequence[Schedule],
    identity: dict[str, Any],
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
    is_enough: Callable[[Run], bool] = lambda _: True,
) -> Run:
    """Start or resume a run, and take it through `stages` of growing length until one is enough."""
    longest = stages[-1]
    _check_length(plan, longest)
    if plan.placement.many_hosts:
        _check_hosts_agree(plan, longest, saving=checkpoint is not None)
    saves = None if checkpoint is None else Checkpoint(checkpoint, plan, identity)
    with saves or nullcontext():
        run = saves.resume(longest) if saves else None
        run = run or Run(longest, Chains(plan), Counters(), Store(plan, longest.num_samples))
        drive(run, stages, is_enough, saves, progress)
    if not run.store.count:
        raise KeyboardInterrupt
    return run


def posterior_of(run: Run, sampler: Any, began: float, skip: int = 0) -> Posterior:
    """The draws so far. About `skip` of the first are counted as warm-up."""
    skip -= skip % run.store.stride
    info = _describe(run, sampler_name(sampler), time.perf_counter() - began, skip)
    problem = run.chains.plan.problem
    return problem.posterior(
        *run.store.finish(skip), info, run.store.since(skip).whole.get("sizes")
    )


def _check_length(plan: Plan, schedule: Schedule) -> None:
    stored = plan.stored_bytes(plan.capacity, schedule.num_samples)
    check_draws_fit(plan.footprint.scalars, stored, plan.num_chains, schedule.num_samples)
    if schedule.sweeps > MOST_SWEEPS:
        raise ValueError(
            f"num_warmup + num_samples * thin must be at most {MOST_SWEEPS:,}, "
            f"but is {schedule.sweeps:,}."
        )


def _check_hosts_agree(plan: Plan, schedule: Schedule, *, saving: bool) -> None:
    own = identity_of(plan, schedule) | {
        "num_samples": schedule.num_samples,
        "memory_budget": plan.budget,
        "checkpoint": saving,
    }
    digests = plan.placement.share(*(int(fingerprint(value)[:7], 16) for value in own.values()))
    if names := [name for name, all_ in zip(own, digests.T, strict=True) if len(set(all_)) > 1]:
        raise ValueError(
            f"Every host must make the same call, but they differ in {' and '.join(names)}. "
            "For a separate run on each, pass devices=jax.local_devices()."
        )


def identity_of(plan: Plan, schedule: Schedule) -> dict[str, Any]:
    """All that the draws depend on."""
    layout = plan.problem.layout
    said = {name: fingerprint(a) for name, a in layout.annotation.arrays.items()} if layout else {}
    return said | {
        "data": fingerprint((plan.problem.encoded, *said) if said else plan.problem.encoded),
        "model": fingerprint(plan.problem.model),
        "sampler": fingerprint(plan.factory),
        "seed": fingerprint(plan.seed),
        "init": fingerprint(plan.init),
        "precision": 8 * plan.problem.x.itemsize,
        "num_chains": plan.num_chains,
        "num_warmup": schedule.num_warmup,
        "thin": schedule.thin,
        "capacity": [plan.nominal_capacity, plan.least_capacity],
    }


def _describe(run: Run, sampler: str, seconds: float, skipped: int) -> RunInfo:
    compiling, counters = run.chains.plan.compiling, run.counters
    notes = []
    if counters.exhausted_in_warmup:
        notes.append(
            f"A bounded loop reached its bound in {counters.exhausted_in_warmup:,} sweeps of "
            "warm-up, which were discarded."
        )
    return RunInfo(
        sampler=sampler,
        num_warmup=run.schedule.num_warmup + skipped * run.schedule.thin,
        thin=run.schedule.thin,
        capacity=run.store.capacity,
        exhausted_sweeps=counters.exhausted,
        interrupted=not run.finished,
        compile_seconds=compiling.wall,
        compile_cpu_seconds=compiling.cpu,
        sampling_seconds=seconds - compiling.wall,
        notes=notes,
        devices=str(run.chains.plan.placement),
    )


def warn_of_faults(info: RunInfo, num_draws: int) -> None:
    """Warn the caller's caller of an interruption, or of sweeps that were not exact."""
    if info.interrupted:
        message = (
            f"The run was interrupted. It returns the {num_draws:,} draws a chain made so far."
        )
        warnings.warn(message, stacklevel=3)
    if info.exhausted_sweeps:
        message = (
            f"A slice or rejection loop reached its bound in {info.exhausted_sweeps:,} sweeps, so "
            "the draws may be biased. Compare with another sampler, or run in float64."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
