"""Starting the chains in a table's tight groups, where it has many.

Chains pass easily from too many clusters to fewer. The other way they can stall: a row of evenly
spaced groups looks like one flat stretch until nearly all are found and the base has narrowed.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pkjax._hyperpriors import bounds
from pkjax.components import MultivariateNormal
from pkjax.run.plan import Plan
from pkjax.run.slots import capacity_with_room

Cells = Float[np.ndarray, "rows d"]
Labels = Int[np.ndarray, " rows"]

_GROUPS = (3, 100)  # the fewest that chains can miss, and the most that are looked for
_ROWS_FOR_A_GROUP = 4
_LEAST_GAIN = 10.0  # in log density, over one normal
_MOST_OF_THE_GAIN = 0.75
_SPARE = 1.25
_COLUMNS_TRIED = 16
_PASSES = 3
_FEW = 5  # groups, whose first borders fall so badly that they must settle to be judged


class _Trial(NamedTuple):
    gains: Float[np.ndarray, " groups"]
    view: Cells
    labels: Labels  # the best


def from_tight_groups(plan: Plan) -> Plan:
    """The plan, with each chain starting from such groups, if any, and from a base as narrow."""
    problem = plan.problem
    if problem.design.given or problem.model.prior.most_clusters:
        return plan
    parts = problem.working.component.each_part(problem.x)
    joint = [(name, own, x) for name, own, x in parts if isinstance(own, MultivariateNormal)]
    joint = [part for part in joint if "widths" in part[1].hyperpriors]
    if not joint:
        return plan
    prefix, family, cells = joint[0]
    z = np.asarray(cells, float).reshape(len(cells), -1) / np.sqrt(np.diag(family.scale_matrix))
    floors = np.asarray(bounds(family.widths)[0], np.float64)
    random = np.random.default_rng(plan.seed)
    view, gains = _best_view(z, floors, random)
    # Outliers and curved shapes go on adding a little, which is not worth more slots.
    fitting = gains[: int(plan.capacity / _SPARE**2)]
    is_enough = fitting.max() > _MOST_OF_THE_GAIN * gains.max()
    count = int((fitting if is_enough else gains).argmax()) + 1
    if count < _GROUPS[0] or gains.max() * len(z) < _LEAST_GAIN:
        return plan
    # Each chain has groups of its own, and some to spare.
    counts = np.linspace(count, _SPARE * count, plan.num_chains).astype(int)
    starts = np.stack([_settled(view, [*_ever_finer(view, random, k)][-1]) for k in counts])
    widths = np.stack([_covariance(z, labels, 2 * floors).diagonal() for labels in starts])
    unknowns = {f"{prefix}widths": widths, f"{prefix}kappa": np.exp(np.log(widths).mean(1))}
    needed = capacity_with_room(int(starts.max()) + 1)
    capacity = plan.capacity if needed <= plan.capacity else plan.grown(plan.capacity, needed)
    unknowns = {name: values.astype(problem.x.dtype) for name, values in unknowns.items()}
    return replace(plan, init=starts.astype(np.int32), capacity=capacity, unknowns=unknowns)


def _best_view(
    z: Cells, floors: np.ndarray, random: np.random.Generator
) -> tuple[Cells, np.ndarray]:
    """The rows under the metric that shows their groups best, and the gain for each number of them.

    Other columns' noise can hide one column's groups. Once some are found, so is their shape.
    """

    def tried(view: Cells) -> _Trial:
        each = [*_ever_finer(view, random)]
        each[:_FEW] = [_settled(view, labels) for labels in each[:_FEW]]
        gains = np.array([_log_density(z, labels, floors) for labels in each])
        return _Trial(gains - gains[0], view, each[gains.argmax()])

    def best_of(*trials: _Trial) -> _Trial:
        return max(trials, key=lambda trial: trial.gains.max())

    alone = z.T[:, :, None] if 1 < z.shape[1] <= _COLUMNS_TRIED else ()
    best = best_of(*map(tried, (z, *alone)))
    variances, axes = np.linalg.eigh(_covariance(z, best.labels, floors))
    best = best_of(best, tried(z @ axes / np.sqrt(np.maximum(variances, floors.min()))))
    return best.view, best.gains


def _ever_finer(z: Cells, random: np.random.Generator, most: int = _GROUPS[1]) -> Iterator[Labels]:
    """Each next group gathers about the row that is farthest from the others' (Gonzalez 1985)."""
    labels, nearest = np.zeros(len(z), int), np.full(len(z), np.inf)
    anchor = random.integers(len(z))
    for group in range(min(most, max(len(z) // _ROWS_FOR_A_GROUP, 1))):
        distances = ((z - z[anchor]) ** 2).sum(1)
        labels, nearest = np.where(distances < nearest, group, labels), np.fmin(distances, nearest)
        yield labels
        if not nearest[anchor := nearest.argmax()]:
            return


def _settled(z: Cells, labels: Labels) -> Labels:
    """A few steps of k-means."""
    for _ in range(_PASSES):
        centres = _centres(z, labels)
        nearness = z @ centres.T - (centres**2).sum(1) / 2
        labels = np.unique(nearness.argmax(1), return_inverse=True)[1]
    return labels


def _log_density(z: Cells, labels: Labels, floors: np.ndarray) -> float:
    """Of a row and its label under normals of one shape, on average, less BIC's penalty."""
    (n, d), shares = z.shape, np.bincount(labels) / len(z)
    log_volume = np.linalg.slogdet(_covariance(z, labels, floors))[1] / 2
    return shares @ np.log(shares) - log_volume - len(shares) * (d + 1) * np.log(n) / (2 * n)


def _covariance(z: Cells, labels: Labels, floors: np.ndarray) -> Float[np.ndarray, "d d"]:
    offsets = z - _centres(z, labels)[labels]
    return offsets.T @ offsets / len(z) + floors * np.eye(z.shape[1])


def _centres(z: Cells, labels: Labels) -> Float[np.ndarray, "groups d"]:
    sums = np.stack([np.bincount(labels, column) for column in z.T], 1)
    return sums / np.bincount(labels)[:, None]
