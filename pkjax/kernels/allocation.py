"""Splits and merges by sequential allocation (Dahl 2003), with all else integrated out.

Two rows are picked. If they share a cluster, its other rows are dealt between them one at a time,
each by its density given those dealt so far. If they do not, their clusters are merged, and the
same pass finds how likely a split would have been to part them as they were.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._arrays import select
from pkjax._checks import as_count
from pkjax.components.base import Rows
from pkjax.components.conjugate import Conjugate, Roster
from pkjax.components.moments import pool
from pkjax.kernels.batching import chain_by_chain
from pkjax.kernels.choice import entry, random_row
from pkjax.kernels.collapsed import as_conjugate
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.marginal import log_joins
from pkjax.kernels.one_kernel import one_kernel, when
from pkjax.kernels.split_merge_proposal import join, take, weighted_statistics
from pkjax.kernels.state import Report, State, count_rows
from pkjax.model import Mixture
from pkjax.random.basic import split, uniform

Scalar = Float[Array, ""]
Whole = Int[Array, ""]

_CANDIDATES = 16
_ORDERS = 32
_SIDES = 8  # two, and padding that fills a CPU's vector


@effects(leaves_stale=BOTH, in_turn=True, pads=True)
@dataclass(frozen=True)
class Allocate:
    """A move that makes `attempts` tries to split or merge, for any prior and conjugate family."""

    attempts: int

    def __post_init__(self) -> None:
        as_count("The number of split-merge attempts", self.attempts, least=0)

    def __call__(
        self, key: PRNGKeyArray, state: State, model: Mixture, x: Rows
    ) -> tuple[State, Report]:
        n, capacity = len(x), len(state.counts)
        if not self.attempts or n < 2:
            return state, {}
        family = as_conjugate(model.component)
        clusters = jnp.minimum(jnp.arange(capacity + 1, dtype=jnp.int32), n - 1)
        setting = _Setting(
            family,
            family.roster(family.no_statistics(_SIDES, x)),
            x,
            log_joins(model.prior, state.latent, n),
            model.prior.log_open(state.latent, clusters, n),
        )
        plan_key, row_key = split(key)
        plans = _plan(
            uniform(plan_key, (2 * _CANDIDATES + 7, self.attempts), x.dtype), x, count_rows(state)
        )
        logits = jax.scipy.special.logit(uniform(row_key, (self.attempts, n), x.dtype))
        attempts = partial(lax.scan, partial(_attempt, setting), (state.labels, state.counts))
        (labels, counts), (accepted, full) = chain_by_chain(partial(attempts, (plans, logits)))
        return state._replace(labels=labels, counts=counts), {
            "split_merge_rate": accepted.astype(x.dtype).mean(),
            "overflow": full.any() & (capacity < count_rows(state)),
        }


class _Setting(NamedTuple):
    family: Conjugate
    empty: Roster
    x: Rows
    log_join: Float[Array, " sizes"]
    log_open: Float[Array, " clusters"]


class _Plan(NamedTuple):
    """All that an attempt draws before it looks at the labels, so none of it enters the ratio."""

    first: Whole
    second: Whole
    start: Whole
    stride: Whole
    slot_pick: Scalar
    log_test: Scalar


def _plan(u: Float[Array, "uniforms attempts"], x: Rows, n: Whole) -> _Plan:
    """Half the time the second row is the nearest of several, so merges are tried on neighbours."""
    own, coarse, fine = jnp.split(u, [7, 7 + _CANDIDATES])
    first = random_row(own[0], own[1], n)
    others = (first + 1 + random_row(coarse, fine, n - 1)) % n
    rows = x.reshape(len(x), -1)
    distances = jnp.nan_to_num((rows[others] - rows[first]) ** 2).sum(-1)
    offered = np.arange(_CANDIDATES, dtype=u.dtype)[:, None] <= _CANDIDATES ** (2 * own[2] - 1)
    second = entry(others, jnp.where(offered, distances, jnp.inf).argmin(0))
    stride = entry(jnp.asarray(_strides(len(x))), (own[3] * _ORDERS).astype(jnp.int32))
    return _Plan(first, second, random_row(own[4], own[3], n), stride, own[5], jnp.log(own[6]))


def _strides(n: int) -> np.ndarray:
    """Steps that each visit every row once, in an order that is far from the table's."""
    strides = []
    for turn in range(1, _ORDERS + 1):
        stride = 1 + int(n * (math.sqrt(turn * turn + 2) * turn * turn * math.pi % 1))
        while math.gcd(stride, n) > 1:
            stride += 1
        strides.append(stride % n)
    return np.array(strides, np.int32)


def _attempt(setting: _Setting, seating: tuple, draws: tuple[_Plan, Array]) -> tuple[tuple, tuple]:
    (labels, counts), (plan, logits) = seating, draws
    first, second = labels[plan.first], labels[plan.second]
    splitting, members = first == second, (labels == first) | (labels == second)
    in_second, log_ratio = one_kernel(partial(_deal, setting, plan, labels, logits))

    family, x = setting.family, setting.x
    sides = jnp.stack([members & ~in_second, in_second])
    parts = weighted_statistics(family, x, sides.astype(x.dtype))
    whole = pool(take(parts, slice(0, 1)), take(parts, slice(1, 2)))
    near = take(family.typical_params(whole), np.zeros(3, int))
    evidence = family.log_evidence(join(parts, whole), near)
    merged_clusters = (counts > 0).sum(dtype=jnp.int32) - ~splitting
    log_ratio += evidence[0] + evidence[1] - evidence[2] + entry(setting.log_open, merged_clusters)

    # A split's new slot is any empty one, which cancels the labelled slots' factor.
    empties = jnp.cumsum(counts == 0, dtype=x.dtype)
    spare = jnp.argmax((counts == 0) & (empties >= plan.slot_pick * empties[-1])).astype(jnp.int32)
    accepted = plan.log_test < jnp.where(splitting, log_ratio, -log_ratio)
    accepted &= jnp.isfinite(evidence).all() & ~(splitting & (empties[-1] == 0))
    target, slots = jnp.where(splitting, spare, first), jnp.arange(len(counts), dtype=jnp.int32)
    change = (slots == target).astype(jnp.int32) - (slots == second)
    jumped = jnp.where(in_second, target, labels), counts + change * in_second.sum(dtype=jnp.int32)
    labels, after = select(accepted, jumped, (labels, counts))
    return (labels, after), (accepted, (counts > 0).all() | (after > 0).all())


def _deal(
    setting: _Setting, plan: _Plan, labels: Int[Array, " rows"], logits: Float[Array, " rows"]
) -> tuple[Bool[Array, " rows"], Scalar]:
    """The rows on the second side, and the log of their sizes' prior ratio over their chance.

    Rounding in the roster only changes the proposal, and does so alike for a split and its merge.
    """
    family, empty, x, log_join, _ = setting
    n, sides = len(x), jnp.arange(_SIDES, dtype=jnp.int32)
    first, second = entry(labels, plan.first), entry(labels, plan.second)

    def step(carry: tuple, turn: Whole) -> tuple[tuple, None]:
        place, dealt = carry
        row = jnp.where(turn == 0, plan.first, jnp.where(turn == 1, plan.second, place))
        label, is_anchor = entry(labels, row), turn < 2

        def deal(dealt: tuple) -> tuple:
            roster, sizes, in_second, total = dealt
            cells = lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False)
            joins = entry(log_join, sizes)
            weights = joins + family.log_predictive(roster, cells, sides < 0)
            odds = jnp.nan_to_num(weights[1] - weights[0])
            side = jnp.where(first == second, entry(logits, row) < odds, label == second)
            side = jnp.where(is_anchor, turn == 1, side)
            own = jnp.where(side, joins[1], joins[0]) + jax.nn.softplus(
                jnp.where(side, -odds, odds)
            )
            # Row by row, as these terms nearly cancel and their separate sums would be vast.
            of_whole = jnp.where(turn == 0, 0, entry(log_join, sizes[0] + sizes[1]))
            total += jnp.where(is_anchor, 0, own) - of_whole
            here = sides == side
            roster = family.shift_row(roster, cells, here.astype(x.dtype))
            in_second = lax.dynamic_update_index_in_dim(in_second, side, row, 0)
            return roster, sizes + here, in_second, total

        is_other = (row != plan.first) & (row != plan.second)
        dealt = when(is_anchor | (is_other & ((label == first) | (label == second))), deal, dealt)
        return ((place + plan.stride) % n, dealt), None

    nothing = (empty, 0 * sides, jnp.zeros(n, bool), jnp.zeros((), x.dtype))
    return lax.scan(step, (plan.start, nothing), jnp.arange(n + 2, dtype=jnp.int32))[0][1][2:]
