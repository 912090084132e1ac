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

from pkjax._backend.arrays import entry, join, select
from pkjax._backend.batching import chain_by_chain
from pkjax._backend.fused_loops import fused_loop
from pkjax._backend.hints import hints
from pkjax._backend.platforms import by_platform
from pkjax._backend.unrolling import cumsum
from pkjax._checks import as_count
from pkjax.components.base import Rows
from pkjax.components.conjugate import Conjugate
from pkjax.components.groups import Groups
from pkjax.components.moments import pool
from pkjax.kernels.assignment.categorical import random_row
from pkjax.kernels.assignment.collapsed import as_conjugate, empty_cache
from pkjax.kernels.assignment.marginal import log_joins
from pkjax.kernels.assignment.scan import Scalar, Whole
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.split_merge.allocation import SIDES, Allocator, Order, Terms, allocate
from pkjax.kernels.split_merge.proposal import take, weighted_statistics
from pkjax.kernels.state import NO_SLOT, Report, State, count_rows, design_of
from pkjax.model import Mixture
from pkjax.random.basic import uniform

_CANDIDATES = 16
_ORDERS = 32
_FEW_CELLS = 4096  # for which a matrix product takes longer to start than sums take to finish


@hints(in_turn=True, ends_stage=True)
@effects(leaves_stale=BOTH, pads=True, heeds=("known",))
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
        terms_for, held = self.prior_terms(key, state, model)
        allocator = Allocator(family, empty_cache(family, x), x, design_of(state).known)
        u = uniform(key, (self.attempts, n + 2 * _CANDIDATES + 7), x.dtype)
        logits, plans = jax.scipy.special.logit(u[:, :n]), _plan(u[:, n:].T, x, count_rows(state))
        start = Assignment(state.labels, state.counts, held)
        attempts = partial(lax.scan, partial(_attempt, allocator, terms_for), start)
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


class Assignment(NamedTuple):
    """What the attempts change."""

    labels: Int[Array, " rows"]
    counts: Int[Array, " slots"]
    held: dict[str, Any]


# From the assignment, the attempt's number, the two rows' slots, and the number of `clusters` with
# those two as one.
TermsFor = Callable[..., Terms]


class _Plan(NamedTuple):
    """All that an attempt draws before it looks at the labels, so none of it enters the ratio."""

    order: Order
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
    order = Order(first, second, random_row(own[4], own[3], n), stride)
    return _Plan(order, own[5], jnp.log(own[6]))


def _strides(n: int) -> np.ndarray:
    """Steps that each visit every row once, in an order that is far from the table's."""
    strides = []
    for turn in range(1, _ORDERS + 1):
        stride = 1 + int(n * (math.sqrt(turn * turn + 2) * turn * turn * math.pi % 1))
        while math.gcd(stride, n) > 1:
            stride += 1
        strides.append(stride % n)
    return np.array(strides, np.int32)


def _attempt(
    allocator: Allocator, terms_for: TermsFor, assignment: Assignment, draws: tuple
) -> tuple[Assignment, tuple]:
    (labels, counts, _), (plan, logits, turn) = assignment, draws
    first, second = labels[plan.order.first], labels[plan.order.second]
    splitting, members = first == second, (labels == first) | (labels == second)
    merged_clusters = (counts > 0).sum(dtype=jnp.int32) - ~splitting
    terms = terms_for(assignment, turn, first, second, clusters=merged_clusters)

    def weigh(in_full: Any) -> tuple[Bool[Array, " rows"], Bool[Array, ""]]:
        """The rows on the second side, and whether the jump passes its test."""
        dealing = partial(allocate, allocator, terms, plan.order, labels, logits, in_full)
        in_second, log_ratio = fused_loop(dealing)
        evidence = _log_evidence(allocator.family, allocator.x, members, in_second)
        log_ratio += evidence[0] + evidence[1] - evidence[2] + terms.log_ratio
        passes = plan.log_test < jnp.where(splitting, log_ratio, -log_ratio)
        return in_second, passes & jnp.isfinite(evidence).all()

    def hopeless_first() -> tuple:
        """Most merges would fail even if the split back were certain, which is quicker to see."""

        def look(last: tuple) -> tuple:
            _, looked, _, _ = last
            in_full = splitting | looked
            in_second, passes = weigh(in_full)
            return passes & ~in_full, True, in_second, passes

        return lax.while_loop(lambda last: last[0], look, (True, False, members, False))[2:]

    in_second, accepted = by_platform(cpu=hopeless_first, default=partial(weigh, True))

    # A split's new slot is any empty one, which cancels the labelled slots' factor.
    empties = cumsum(counts == 0, dtype=logits.dtype)
    spare = jnp.argmax((counts == 0) & (empties >= plan.slot_pick * empties[-1])).astype(jnp.int32)
    accepted &= ~(splitting & (empties[-1] == 0))
    if allocator.known is not None:
        accepted &= allocator.known[plan.order.second] < 0
    target, slots = jnp.where(splitting, spare, first), jnp.arange(len(counts), dtype=jnp.int32)
    change = (slots == target).astype(jnp.int32) - (slots == second)
    jumped = jnp.where(in_second, target, labels), counts + change * in_second.sum(dtype=jnp.int32)
    after = select(accepted, Assignment(*jumped, terms.jumped(target)), assignment)
    return after, (accepted, (counts > 0).all() | (after.counts > 0).all())


def _log_evidence(
    family: Conjugate, x: Rows, members: Bool[Array, " rows"], in_second: Bool[Array, " rows"]
) -> Float[Array, "3"]:
    """Of the two sides, and of both as one."""
    if x.size <= _FEW_CELLS:
        parts = family.statistics(Groups(x, jnp.where(members, in_second, NO_SLOT), 2))
    else:
        sides = jnp.stack([members & ~in_second, in_second])
        parts = weighted_statistics(family, x, sides.astype(x.dtype))
    whole = pool(take(parts, slice(0, 1)), take(parts, slice(1, 2)))
    near = take(family.evidence_point(whole), np.zeros(3, int))
    return family.log_evidence(join(parts, whole), near)
