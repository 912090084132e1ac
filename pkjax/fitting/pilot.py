"""Starting the chains of a long table from a fit to some of its rows."""

from dataclasses import replace

import jax
import numpy as np

from pkjax.components.data import Designed, parts_of
from pkjax.fitting.tight_groups import from_tight_groups
from pkjax.kernels.samplers import collapsed
from pkjax.kinds.weights import stand_ins
from pkjax.posterior.classes import first_rows
from pkjax.posterior.draws import blocks
from pkjax.run.plan import Plan
from pkjax.run.sample import execute
from pkjax.run.schedule import Schedule
from pkjax.run.slots import capacity_with_room

_TALLIED_SWEEPS = 150


def after_pilot(plan: Plan, rows: int, sweeps: int, progress: bool) -> Plan:
    """The plan, with each chain starting where a chain of its own on `rows` of the rows ended."""
    problem = plan.problem
    is_bounded = problem.model.prior.most_clusters is not None
    design = problem.design
    if design.weights is not None and 2 * len(problem.x) <= rows:
        pilot, some = _with_fewer_copies(plan, rows), np.arange(len(problem.x))
        sweeps = min(sweeps, _TALLIED_SWEEPS)
    else:
        pilot = from_tight_groups(_on_some_rows(plan, some := _some_rows(plan, rows), is_bounded))
    run = execute(pilot, [Schedule(0, 1, sweeps)], {}, None, progress)
    if not run.finished:
        raise KeyboardInterrupt
    state, labels = run.chains.state, np.empty((plan.num_chains, len(problem.x)), np.int32)
    for chain, counts in enumerate(state.counts):
        params = {name: np.asarray(a)[chain, counts > 0] for name, a in state.params.items()}
        for block in blocks(len(problem.x), problem.x[0].size * len(counts), 2**22):
            outline = problem.working.component.outline(params, problem.x[block])
            terms = np.log(counts[counts > 0, None]) + sum(part.log_densities() for part in outline)
            labels[chain, block] = terms.argmax(0)
        if (known := design.known) is not None:
            homes, held = np.zeros(known.max() + 1, np.int32), known[some] >= 0
            homes[known[some][held]] = (np.cumsum(counts > 0) - 1)[state.labels[chain, held]]
            labels[chain] = np.where(known < 0, labels[chain], homes[known])
    # All the rows may bear out more components than some of them did.
    room = 0 if is_bounded else capacity_with_room(2 * int(labels.max()))
    capacity = max(plan.capacity, room)
    return replace(plan, init=labels, capacity=capacity, unknowns=state.hyperparameters)


def _on_some_rows(plan: Plan, some: np.ndarray, is_bounded: bool) -> Plan:
    data, design = parts_of(plan.problem.data)
    data = Designed(data, replace(design, weights=None, copies=None))
    data = jax.tree.map(lambda a: a[some], data if data.design.given else data.rows)
    return replace(
        plan,
        problem=plan.problem._replace(data=data, layout=None),
        factory=collapsed,
        footprint=replace(plan.footprint, rows=len(some)),
        padded_rows=None,
        # A second compilation would cost more than spare slots do.
        capacity=plan.capacity if is_bounded else 2 * plan.capacity,
    )


def _with_fewer_copies(plan: Plan, copies: int) -> Plan:
    """The same tallied rows with lighter weights, for which the run's own program serves."""
    data, design = parts_of(plan.problem.data)
    weights = np.bincount(stand_ins(design.weights, copies, least=1)).astype(np.int32)
    data = Designed(data, replace(design, weights=weights))
    return replace(plan, problem=plan.problem._replace(data=data, layout=None))


def _some_rows(plan: Plan, rows: int) -> np.ndarray:
    """Random rows, or copies of tallied ones, with every known class among them."""
    random, design = np.random.default_rng(plan.seed), plan.problem.design
    some = random.choice(design.copies or len(plan.problem.x), rows, replace=False)
    if design.weights is not None:
        some = np.searchsorted(np.cumsum(design.weights), some, "right")
    if design.known is not None:
        firsts = first_rows(design.known)
        some[: len(firsts)] = firsts
    return np.sort(some)
