"""Splits and merges by sequential allocation (Dahl 2003), with all else integrated out.

Two rows are picked. If they share a cluster, its other rows are dealt between them one at a time,
each by its density given those dealt so far. If they do not, their clusters are merged, and the
same pass finds how likely a split would have been to part them as they were.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._arrays import entry, join, select
from pkjax._checks import as_count
from pkjax.components.base import Rows
from pkjax.components.conjugate import Conjugate, Roster
from pkjax.components.moments import pool
from pkjax.kernels.batching import chain_by_chain
from pkjax.kernels.choice import random_row
from pkjax.kernels.collapsed import as_conjugate
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.marginal import log_joins
from pkjax.kernels.one_kernel import one_kernel, when
from pkjax.kernels.split_merge_proposal import take, weighted_statistics
from pkjax.kernels.state import Report, State, count_rows, design_of
from pkjax.model import Mixture
from pkjax.random.basic import uniform

Scalar = Float[Array, ""]
Whole = Int[Array, ""]

_CANDIDATES = 16
_ORDERS = 32
SIDES = 8  # two, and padding that fills a CPU's vector


@effects(leaves_stale=BOTH, in_turn=True, ends_stage=True, pads=True, heeds=("known",))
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
        empty = family.roster(family.no_statistics(SIDES, x))
        terms_for, held = self.prior_terms(key, state, model)
        setting = _Setting(family, empty, x, design_of(state).known, terms_for)
        u = uniform(key, (self.attempts, n + 2 * _CANDIDATES + 7), x.dtype)
        logits, plans = jax.scipy.special.logit(u[:, :n]), _plan(u[:, n:].T, x, count_rows(state))
        start = Seating(state.labels, state.counts, held)
        attempts = partial(lax.scan, partial(_attempt, setting), start)
        (labels, counts, held), (accepted, full) = chain_by_chain(
            partial(attempts, (plans, logits, np.arange(self.attempts, dtype=np.int32)))
        )
        return state._replace(labels=labels, counts=counts, **held), {
            "split_merge_rate": accepted.astype(x.dtype).mean(),
            "overflow": full.any() & (capacity < count_rows(state)),
        }

    def prior_terms(
        self, key: PRNGKeyArray, state: State, model: Mixture
    ) -> tuple["TermsFor", dict[str, Any]]:
        """How the prior weighs an attempt, and any further fields of the state that it changes."""
        n, capacity = len(state.labels), len(state.counts)
        log_join = log_joins(model.prior, state.latent, n)
        clusters = jnp.minimum(jnp.arange(capacity + 1, dtype=jnp.int32), n - 1)
        log_open = model.prior.log_open(state.latent, clusters, n)

        def joins(sizes: Array, turn: Whole) -> tuple[Array, Scalar]:
            of_whole = jnp.where(turn == 0, 0, entry(log_join, sizes[0] + sizes[1]))
            return jnp.where(turn < 2, 0, entry(log_join, sizes)), of_whole

        def terms_for(*_: Any, clusters: Whole) -> Terms:
            sizes, log_ratio = jnp.zeros(SIDES, jnp.int32), entry(log_open, clusters)
            return Terms(sizes, joins, log_ratio, lambda _: {})

        return terms_for, {}


class Seating(NamedTuple):
    """What the attempts change."""

    labels: Int[Array, " rows"]
    counts: Int[Array, " slots"]
    held: dict[str, Any]


class Terms(NamedTuple):
    """The prior's part in one attempt.

    Attributes:
        no_sizes: its count of the rows dealt, before there are any.
        joins: `(own, turn)` to the row's log weight on each side, and in the merged cluster.
        log_ratio: the rest of its log ratio of two clusters to one.
        jumped: the slot to which the second side goes, to what the seating then holds.
        own: `(sizes, row)` to the sides' sizes that count for that row. By default all do.
        put: `(sizes, row, own)` to the sizes with those replaced.
    """

    no_sizes: Array
    joins: Callable[..., tuple[Array, Scalar]]
    log_ratio: Scalar
    jumped: Callable[[Whole], dict[str, Any]]
    own: Callable[..., Array] = lambda sizes, row: sizes
    put: Callable[..., Array] = lambda sizes, row, own: own


# From the seating, the attempt's number, the two rows' slots, and the number of `clusters` with
# those two as one.
TermsFor = Callable[..., Terms]


class _Setting(NamedTuple):
    family: Conjugate
    empty: Roster
    x: Rows
    known: Int[Array, " rows"] | None
    terms_for: TermsFor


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


def _attempt(setting: _Setting, seating: Seating, draws: tuple) -> tuple[Seating, tuple]:
    (labels, counts, _), (plan, logits, turn) = seating, draws
    first, second = labels[plan.first], labels[plan.second]
    splitting, members = first == second, (labels == first) | (labels == second)
    merged_clusters = (counts > 0).sum(dtype=jnp.int32) - ~splitting
    terms = setting.terms_for(seating, turn, first, second, clusters=merged_clusters)
    in_second, log_ratio = one_kernel(partial(_deal, setting, terms, plan, labels, logits))

    family, x = setting.family, setting.x
    sides = jnp.stack([members & ~in_second, in_second])
    parts = weighted_statistics(family, x, sides.astype(x.dtype))
    whole = pool(take(parts, slice(0, 1)), take(parts, slice(1, 2)))
    near = take(family.evidence_point(whole), np.zeros(3, int))
    evidence = family.log_evidence(join(parts, whole), near)
    log_ratio += evidence[0] + evidence[1] - evidence[2] + terms.log_ratio

    # A split's new slot is any empty one, which cancels the labelled slots' factor.
    empties = jnp.cumsum(counts == 0, dtype=x.dtype)
    spare = jnp.argmax((counts == 0) & (empties >= plan.slot_pick * empties[-1])).astype(jnp.int32)
    accepted = plan.log_test < jnp.where(splitting, log_ratio, -log_ratio)
    accepted &= jnp.isfinite(evidence).all() & ~(splitting & (empties[-1] == 0))
    if setting.known is not None:
        accepted &= setting.known[plan.second] < 0
    target, slots = jnp.where(splitting, spare, first), jnp.arange(len(counts), dtype=jnp.int32)
    change = (slots == target).astype(jnp.int32) - (slots == second)
    jumped = jnp.where(in_second, target, labels), counts + change * in_second.sum(dtype=jnp.int32)
    after = select(accepted, Seating(*jumped, terms.jumped(target)), seating)
    return after, (accepted, (counts > 0).all() | (after.counts > 0).all())


def _deal(
    setting: _Setting,
    terms: Terms,
    plan: _Plan,
    labels: Int[Array, " rows"],
    logits: Float[Array, " rows"],
) -> tuple[Bool[Array, " rows"], Scalar]:
    """The rows on the second side, and the log of their sizes' prior ratio over their chance.

    Rounding in the roster only changes the proposal, and does so alike for a split and its merge.
    A row of known class is never dealt to the second side, so no merge joins two classes.
    """
    family, empty, x, known, _ = setting
    n, sides = len(x), jnp.arange(SIDES, dtype=jnp.int32)
    first, second = entry(labels, plan.first), entry(labels, plan.second)

    def step(carry: tuple, turn: Whole) -> tuple[tuple, None]:
        place, dealt = carry
        row = jnp.where(turn == 0, plan.first, jnp.where(turn == 1, plan.second, place))
        label, is_anchor = entry(labels, row), turn < 2
        own = terms.own(dealt[1], row)  # read beside their update, all the sizes would be copied

        def deal(dealt: tuple) -> tuple:
            roster, sizes, in_second, total = dealt
            cells = lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False)
            joins, of_whole = terms.joins(own, turn)
            weights = joins + family.log_predictive(roster, cells, sides < 0)
            odds = jnp.nan_to_num(weights[1] - weights[0])
            if known is not None:
                odds = jnp.where(entry(known, row) < 0, odds, -jnp.inf)
            side = jnp.where(first == second, entry(logits, row) < odds, label == second)
            side = jnp.where(is_anchor, turn == 1, side)
            surprise = jnp.where(is_anchor, 0, jax.nn.softplus(jnp.where(side, -odds, odds)))
            # Row by row, as these terms nearly cancel and their separate sums would be vast.
            total += jnp.where(side, joins[1], joins[0]) + surprise - of_whole
            here = sides == side
            roster = family.shift_row(roster, cells, here.astype(x.dtype))
            in_second = lax.dynamic_update_index_in_dim(in_second, side, row, 0)
            return roster, terms.put(sizes, row, own + here), in_second, total

        is_other = (row != plan.first) & (row != plan.second)
        dealt = when(is_anchor | (is_other & ((label == first) | (label == second))), deal, dealt)
        return ((place + plan.stride) % n, dealt), None

    nothing = (empty, terms.no_sizes, jnp.zeros(n, bool), jnp.zeros((), x.dtype))
    return lax.scan(step, (plan.start, nothing), jnp.arange(n + 2, dtype=jnp.int32))[0][1][2:]
