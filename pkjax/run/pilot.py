"""Starting the chains from a fit to some of the rows, by the sampler that mixes best."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from pkjax._backend.host import host_devices
from pkjax._backend.placement import Placement
from pkjax._backend.platforms import shaped_for
from pkjax.components.base import HostParams
from pkjax.components.rows import Designed, parts_of
from pkjax.data.weights import stand_ins
from pkjax.kernels.samplers import collapsed, hybrid
from pkjax.kernels.state import State
from pkjax.posterior.clustering.classes import first_rows
from pkjax.posterior.draws import blocks
from pkjax.run.arguments import Problem
from pkjax.run.loop import run_stages
from pkjax.run.plan import Plan
from pkjax.run.schedule import Schedule
from pkjax.run.slots import capacity_with_room
from pkjax.run.tight_groups import from_tight_groups

PILOT_ROWS = 2000
_SECONDS = 3.0  # of one CPU core
_TALLIED_SWEEPS = 150
_MOST_CHAINS = 8  # any more share their starts
_ROWS_TO_HIDE_A_GROUP = 5  # times the pilot's


class Clusters(NamedTuple):
    """Those of one chain, each with its share of all the table's rows."""

    shares: Float[np.ndarray, " clusters"]
    params: HostParams

    @classmethod
    def of(cls, state: State, chain: int, rows: int) -> "Clusters":
        held = np.asarray(state.counts[chain]) > 0
        params = {name: np.asarray(a)[chain, held] for name, a in state.params.items()}
        return cls(np.asarray(state.counts)[chain, held] / rows, params)

    def log_terms(self, problem: Problem, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Block by block, each cluster's log share plus its log density at each row."""
        for block in blocks(len(x), x[0].size * len(self.shares), 2**20):
            approximation = problem.working.component.approximation(self.params, x[block])
            yield (
                block,
                np.log(self.shares[:, None]) + sum(own.log_densities() for own in approximation),
            )

    def log_density(self, problem: Problem, x: np.ndarray) -> Float[np.ndarray, " rows"]:
        return np.concatenate([logsumexp(terms, 0) for _, terms in self.log_terms(problem, x)])


def with_fitted_starts(plan: Plan, progress: bool) -> Plan:
    """The plan with starts from a pilot, or from tight groups if the run is as good as a pilot."""
    if not plan.is_long and plan.factory is not hybrid:
        return from_tight_groups(plan)
    size = plan.size._replace(rows=min(plan.size.rows, PILOT_ROWS))
    return after_pilot(plan, PILOT_ROWS, size.sweeps_in(_SECONDS, 4), progress)


def after_pilot(plan: Plan, rows: int, sweeps: int, progress: bool) -> Plan:
    """The plan, with each chain starting where a chain on `rows` of the rows ended."""
    problem, design = plan.problem, plan.problem.design
    is_bounded = problem.model.prior.most_clusters is not None
    if design.weights is not None and 2 * len(problem.x) <= rows:
        pilot, some = _with_fewer_copies(plan, rows), np.arange(len(problem.x))
        sweeps = min(sweeps, _TALLIED_SWEEPS)
    else:
        pilot = from_tight_groups(_on_some_rows(plan, some := _some_rows(plan, rows), is_bounded))
    state = _last_state(pilot, sweeps, progress)
    found = [Clusters.of(state, i, int(own.sum())) for i, own in enumerate(state.counts)]
    if len(problem.x) >= _ROWS_TO_HIDE_A_GROUP * rows and not is_bounded:
        found = _with_rare_groups(plan, found, rows, sweeps, progress)
    labels = np.empty((len(found), len(problem.x)), np.int32)
    for chain, clusters in enumerate(found):
        for block, terms in clusters.log_terms(problem, problem.x):
            labels[chain, block] = terms.argmax(0)
        if (known := design.known) is not None:
            homes, held = np.zeros(known.max() + 1, np.int32), known[some] >= 0
            places = np.cumsum(state.counts[chain] > 0) - 1
            homes[known[some][held]] = places[state.labels[chain, held]]
            labels[chain] = np.where(known < 0, labels[chain], homes[known])
    # All the rows may bear out more components than some of them did.
    room = 0 if is_bounded else capacity_with_room(2 * int(labels.max()))
    starts = np.arange(plan.num_chains) % len(found)
    unknowns = {name: values[starts] for name, values in state.hyperparameters.items()}
    return replace(plan, init=labels[starts], capacity=max(plan.capacity, room), unknowns=unknowns)


def _last_state(pilot: Plan, sweeps: int, progress: bool) -> State:
    run = run_stages(pilot, [Schedule(0, 1, sweeps)], None, progress)
    if not run.finished:
        raise KeyboardInterrupt
    return run.chains.state


def _with_rare_groups(
    plan: Plan, found: list[Clusters], rows: int, sweeps: int, progress: bool
) -> list[Clusters]:
    """A group too rare to show among random rows lies among those that fit worst, so fit those.

    Most of them are only the tails of the clusters found, which gain nothing from another.
    """
    problem = plan.problem
    misfit = -sum(clusters.log_density(problem, problem.x) for clusters in found)
    worst = _with_every_class(plan, np.argpartition(misfit, -rows)[-rows:])
    state = _last_state(_on_some_rows(plan, worst, is_bounded=False), sweeps, progress)
    x, free = problem.x[worst], plan.footprint.slot // plan.footprint.real

    def extended(chain: int, own: Clusters) -> Clusters:
        rare = Clusters.of(state, chain, problem.design.copies or len(problem.x))
        terms = np.hstack([terms for _, terms in rare.log_terms(problem, x)])
        sizes = state.counts[chain][state.counts[chain] > 0]
        # The table's log likelihood with each added, less BIC's penalty.
        gains = np.logaddexp(0, terms - own.log_density(problem, x)).sum(1) - sizes
        kept = gains > free / 2 * np.log(len(problem.x))
        return jax.tree.map(lambda old, new: np.concatenate([old, new[kept]]), own, rare)

    return [extended(chain, own) for chain, own in enumerate(found)]


def _on_some_rows(plan: Plan, some: np.ndarray, is_bounded: bool) -> Plan:
    data, design = parts_of(plan.problem.data)
    data = Designed(data, replace(design, weights=None, copies=None))
    data = jax.tree.map(lambda a: a[some], data if data.design.given else data.rows)
    placement = _placement(plan)
    return replace(
        plan,
        problem=plan.problem._replace(data=data, annotation=None),
        factory=collapsed if placement.shape == "cpu" else hybrid,
        placement=placement,
        footprint=replace(plan.footprint, rows=len(some)),
        padded_rows=None,
        # A second compilation would cost more than spare slots do.
        capacity=plan.capacity if is_bounded else 2 * plan.capacity,
    )


def _placement(plan: Plan) -> Placement:
    """The collapsed sampler takes one step a row, which only a CPU takes quickly."""
    devices = plan.placement.devices if plan.placement.on_cpu else host_devices()
    with shaped_for("cpu" if devices else None):
        chains = min(plan.num_chains, _MOST_CHAINS)
        return Placement(devices or plan.placement.devices, chains, every_core=True)


def _with_fewer_copies(plan: Plan, copies: int) -> Plan:
    """The same tallied rows with lighter weights, for which the run's own program serves."""
    data, design = parts_of(plan.problem.data)
    weights = np.bincount(stand_ins(design.weights, copies, least=1)).astype(np.int32)
    data = Designed(data, replace(design, weights=weights))
    return replace(plan, problem=plan.problem._replace(data=data, annotation=None))


def _some_rows(plan: Plan, rows: int) -> Int[np.ndarray, " some"]:
    """Random rows, or copies of tallied ones."""
    random, design = np.random.default_rng(plan.seed), plan.problem.design
    total = design.copies or len(plan.problem.x)
    some = random.choice(total, min(rows, total), replace=False)
    if design.weights is not None:
        some = np.searchsorted(np.cumsum(design.weights), some, "right")
    return _with_every_class(plan, some)


def _with_every_class(plan: Plan, some: Int[np.ndarray, " some"]) -> Int[np.ndarray, " some"]:
    known = plan.problem.design.known
    if known is not None and not np.isin(known[known >= 0], known[some]).all():
        firsts = first_rows(known)
        some[: len(firsts)] = firsts
    return np.sort(some)
