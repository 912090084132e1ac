"""From a table to its clusters, with no model to write."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pkjax._checks import as_count
from pkjax._platforms import shape_for
from pkjax.fitting import effort
from pkjax.fitting.annotated import ROWS_FOR_A_TALLY, count_copies, is_tallied
from pkjax.fitting.choice import Choice, choose
from pkjax.fitting.devices import devices_for, suits_the_host
from pkjax.fitting.pilot import after_pilot
from pkjax.fitting.tight_groups import from_tight_groups
from pkjax.kernels.samplers import DEFAULT_CAPACITY, collapsed, hybrid, hybrid_allocating, tallied
from pkjax.posterior.draws import Fitted
from pkjax.posterior.posterior import Posterior
from pkjax.run.annotating import annotate
from pkjax.run.checkpoint import holds_a_run, saved_identity
from pkjax.run.fingerprint import fingerprint
from pkjax.run.plan import Plan, make_plan
from pkjax.run.sample import execute, identity_of, posterior_of, warn_of_faults
from pkjax.run.schedule import Run
from pkjax.run.slots import capacity_above

_CHAINS = (8, 4)  # for a short table and for a long one


def fit(
    table: Any,
    *,
    seed: Any = 0,
    families: Mapping[str | int, str] | None = None,
    clusters: int | None = None,
    groups: Any = None,
    known: Any = None,
    weights: Any = None,
    max_sweeps: int | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thin: int | None = None,
    progress: bool = True,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Posterior:
    """Find the clusters in a table.

    It chooses each column's family, a model and a sampler, and runs until the chains agree on the
    clusters and the density, or until its budget is spent. Print the result to see what was found,
    what was chosen and whether to trust it. No row is dropped for a missing cell.

    Args:
        table: an array, a dict of columns, or a pandas, polars or Arrow table.
        seed: an integer or a JAX key.
        families: the kind of some columns, by name or position, in place of the guess:
            "measurement", "amount", "count", "rating" or "category". These are never left out.
        clusters: the number of components, if it is known. They are then not merged.
        groups: each row's group. The groups share the clusters, each with weights of its own. This
            and the next two are arrays with an entry for each row, or names of columns.
        known: each row's class, and `None` or NaN where it is unknown. Each class is a cluster of
            that name, and the other rows may join one or open new ones.
        weights: whole numbers. The table is fitted as its rows repeated so often.
        max_sweeps: the budget of each chain. By default it suits the table's size.
        num_chains: by default 8, or 4 for a long table.
        num_warmup: sweeps to discard. This, or either of the next two, fixes the run's length.
        num_samples: draws to keep from each chain.
        thin: sweeps for each kept draw.
        progress: whether to show a progress bar on standard error.
        devices: JAX devices to run on. By default a table of up to 200,000 rows runs on the host's
            CPU, unless it has many chains, and any other on all of JAX's devices.
        checkpoint: a folder to save to every few seconds. The same call resumes from it.

    Returns:
        A `Posterior`, whose `model` can be changed and handed to `sample`.

    Raises:
        ValueError: for a bad cell or argument, one row, or no column that can be clustered.

    Examples:
        >>> import pkjax as pk
        >>> post = pk.fit(pk.datasets.galaxy(), progress=False)
        >>> post.partition().labels.shape
        (82,)
    """
    table, annotation = annotate(table, groups, known, weights)
    choice, lengths = choose(table, families, clusters, annotation), (num_warmup, num_samples, thin)
    return fit_choice(choice, seed, max_sweeps, num_chains, lengths, progress, devices, checkpoint)


def fit_choice(
    choice: Choice,
    seed: Any,
    max_sweeps: int | None = None,
    num_chains: int | None = None,
    lengths: tuple[Any, Any, Any] = (None, None, None),
    progress: bool = True,
    devices: Any = None,
    checkpoint: Any = None,
) -> Posterior:
    """`fit`, once the model is chosen. The `lengths` are its warm-up, draws and thinning."""
    began, is_long = time.perf_counter(), _is_long(choice)
    devices = devices_for(devices, suits_the_host(_rows(choice), _chains(choice, num_chains)))
    plan, sampler = plan_for(choice, seed, num_chains, devices, checkpoint)
    seconds = effort.LONG_SECONDS if is_long and sampler is not tallied else effort.SHORT_SECONDS

    def budget(slots: int) -> int:
        own = _size(plan)._replace(slots=slots)
        return own.sweeps_in(seconds, _CHAINS[is_long]) if max_sweeps is None else max_sweeps

    stages = effort.stages(budget(plan.capacity), is_long, *lengths)
    identity = identity_of(plan, stages[-1]) | {"fit": [stage.num_samples for stage in stages[:-1]]}
    if not holds_a_run(checkpoint):
        plan = _piloted(plan, progress) if is_long or sampler is hybrid else from_tight_groups(plan)

    is_fixed = any(given is not None for given in lengths)
    reviewed: dict[int, Posterior] = {}

    def is_spent(run: Run) -> bool:
        """More slots make a sweep dearer, and the next stage would double the run."""
        return not is_long and 1.5 * run.chains.sweeps > budget(run.chains.capacity)

    def answer(run: Run) -> Posterior:
        if (draws := run.store.count) not in reviewed:
            reviewed.clear()
            # The earliest third counts as warm-up too, however long the run has grown.
            post = posterior_of(run, sampler, began, skip=0 if is_fixed else draws // 3)
            most = run.chains.sweeps if is_spent(run) else stages[-1].sweeps
            reviewed[draws] = as_fitted(post, choice, most)
        return reviewed[draws]

    def is_enough(run: Run) -> bool:
        return is_spent(run) or answer(run)._verdict.is_steady

    run = execute(plan, stages, identity, checkpoint, progress, is_enough)
    warn_of_faults(answer(run).run, run.store.count)
    return answer(run)


def plan_for(
    choice: Choice, seed: Any, num_chains: int | None, devices: list, checkpoint: Any = None
) -> tuple[Plan, Any]:
    """The plan, before any pilot, and its sampler."""
    sampler = _sampler_for(choice, shape_for(devices[0]), checkpoint)
    plan = make_plan(
        choice.model,
        choice.table,
        seed=seed,
        num_chains=_chains(choice, num_chains),
        sampler=sampler,
        capacity=first_slots(choice.model.prior.most_clusters),
        devices=devices,
        every_core=True,
        annotation=choice.annotation,
    )
    least_growth = 1 if _is_long(choice) else effort.SLOTS_WORTH_COMPILING
    return staged_if_repaid(replace(plan, least_growth=least_growth)), sampler


def _sampler_for(choice: Choice, shape: str, checkpoint: Any) -> Any:
    if is_tallied(choice.model, choice.annotation):
        return tallied
    if holds_a_run(checkpoint):  # which may have begun on another kind of device
        by_digest = {fingerprint(own): own for own in (collapsed, hybrid_allocating, hybrid)}
        return by_digest.get(saved_identity(checkpoint).get("sampler", ""), hybrid)
    # The other two take one step a row, which only a CPU takes quickly.
    if shape != "cpu" or _rows(choice) > effort.LONGEST_ALLOCATED:
        return hybrid
    return hybrid_allocating if _is_long(choice) else collapsed


def _chains(choice: Choice, given: int | None) -> int:
    return _CHAINS[_is_long(choice)] if given is None else as_count("num_chains", given)


def staged_if_repaid(plan: Plan) -> Plan:
    """It goes by the padded length, so that nearby tables share their programs."""
    size = _size(plan)._replace(rows=plan.rows)
    return replace(plan, in_stages=size.repays_stages(plan.num_chains, plan.placement.lanes))


def _piloted(plan: Plan, progress: bool) -> Plan:
    size = _size(plan)
    sweeps = size._replace(rows=min(size.rows, effort.PILOT_ROWS)).sweeps_in(
        effort.PILOT_SECONDS, 4
    )
    return after_pilot(plan, rows=effort.PILOT_ROWS, sweeps=sweeps, progress=progress)


def _rows(choice: Choice) -> int:
    return count_copies(len(choice.table.cells[0]), choice.annotation)


def _is_long(choice: Choice) -> bool:
    return _rows(choice) > effort.LONGEST_SHORT_TABLE


def _size(plan: Plan) -> effort.Size:
    footprint, x = plan.footprint, plan.problem.x
    rows = len(x) * (ROWS_FOR_A_TALLY if plan.problem.design.copies else 1)
    return effort.Size(rows, footprint.slot // footprint.real, plan.capacity)


def first_slots(clusters: int | None) -> int:
    return max(DEFAULT_CAPACITY, capacity_above(clusters or 0))


def as_fitted(post: Posterior, choice: Choice, budget: int) -> Posterior:
    """The posterior, with the account of what was chosen."""
    fitted = Fitted(choice.columns, choice.model.prior.most_clusters is None, budget)
    return replace(post, run=replace(post.run, notes=[*choice.notes, *post.run.notes], fit=fitted))
