"""The one way from a plan to its posterior, which `pk.sample`, `pk.fit` and `pk.fit_many` take."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pkjax.posterior.diagnostics.misfit import find_misfits, misfit_warning
from pkjax.posterior.draws import RunInfo
from pkjax.posterior.posterior import Posterior
from pkjax.run.checkpoint import Checkpoint, holds_a_run
from pkjax.run.fingerprint import fingerprint
from pkjax.run.loop import run_stages
from pkjax.run.memory import check_draws_fit
from pkjax.run.pilot import with_fitted_starts
from pkjax.run.plan import Plan
from pkjax.run.schedule import MOST_SWEEPS, Run, Schedule

SoFar = Callable[[int], Posterior]  # the draws so far, with about so many more counted as warm-up


@dataclass
class StoppingRule:
    """A run ends with its last stage. A subclass may end it with an earlier one.

    Attributes:
        stages: the lengths at which the run is reviewed, which differ only in their draws.
    """

    stages: Sequence[Schedule]

    @property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with a run under this rule."""
        return {}

    def is_enough(self, run: Run, so_far: SoFar) -> bool:
        return False

    def answer(self, run: Run, so_far: SoFar) -> Posterior:
        return so_far(0)


def drive(
    plan: Plan,
    rule: StoppingRule,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Posterior:
    """Start or resume the plan's chains, run them until the rule stops them, and warn of faults."""
    began, longest = time.perf_counter() - plan.compiling.wall, rule.stages[-1]
    _check_length(plan, longest)
    if plan.placement.many_hosts:
        _check_hosts_agree(plan, longest, saving=checkpoint is not None)
    identity = identity_of(plan, longest) | rule.identity
    if plan.fits_starts and not holds_a_run(checkpoint):
        plan = with_fitted_starts(plan, progress)

    def so_far(run: Run) -> SoFar:
        return lambda skip: _posterior_of(run, time.perf_counter() - began, skip)

    saves = None if checkpoint is None else Checkpoint(checkpoint, plan, identity)
    run = run_stages(plan, rule.stages, saves, progress, lambda r: rule.is_enough(r, so_far(r)))
    post = rule.answer(run, so_far(run))
    misfits = [] if plan.batch else _misfits(post)
    for message, category in _faults(post.run, run.store.count, misfits):
        warnings.warn(message, category, stacklevel=3)
    return replace(post, run=replace(post.run, misfits=misfits)) if misfits else post


def _misfits(post: Posterior) -> list[str]:
    seen = post._unweighted
    return find_misfits(post.model.component, seen.data, seen._draws)


def _posterior_of(run: Run, seconds: float, skip: int) -> Posterior:
    skip -= skip % run.store.stride
    sizes = run.store.since(skip).whole.get("sizes")
    info = _describe(run, seconds, skip)
    return run.chains.plan.problem.posterior(*run.store.finish(skip), info, sizes)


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
    about = plan.problem.annotation
    said = {name: fingerprint(a) for name, a in about.arrays.items()} if about else {}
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


def _describe(run: Run, seconds: float, skipped: int) -> RunInfo:
    compiling, counters = run.chains.plan.compiling, run.counters
    notes = []
    if counters.exhausted_in_warmup:
        notes.append(
            f"A bounded loop reached its bound in {counters.exhausted_in_warmup:,} sweeps of "
            "warm-up, which were discarded."
        )
    return RunInfo(
        sampler=run.chains.plan.sampler,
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


def _faults(info: RunInfo, num_draws: int, misfits: list[str]) -> Iterator[tuple[str, type]]:
    if info.interrupted:
        made = f"It returns the {num_draws:,} draws a chain made so far."
        yield f"The run was interrupted. {made}", UserWarning
    if info.exhausted_sweeps:
        message = (
            f"A slice or rejection loop reached its bound in {info.exhausted_sweeps:,} sweeps, so "
            "the draws may be biased. Compare with another sampler, or run in float64."
        )
        yield message, RuntimeWarning
    for how in misfits:
        yield misfit_warning(how), UserWarning
