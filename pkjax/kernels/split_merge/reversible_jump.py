"""Reversible jumps between one cluster and two, with the pair's labels summed out.

A random row names the cluster to split, or to merge with another that would suit that row. The
pair's total mass is kept. The jump is on parameters and masses, as in Richardson and Green (1997),
and a split then draws all the labels at once from their conditional law.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from pkjax._backend.arrays import accelerator_rows, in_blocks, join, select, unfused
from pkjax._backend.batching import chain_by_chain
from pkjax._backend.platforms import by_platform
from pkjax._backend.unrolling import cumsum, put
from pkjax._checks import as_count
from pkjax.components.base import Component, Params, Rows, slots_first
from pkjax.components.conjugate import Conjugate
from pkjax.kernels.assignment.categorical import random_row
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.known import LogOdds, keep_together
from pkjax.kernels.split_merge.proposal import (
    Proposal,
    Trio,
    draw_trio,
    log_base_over_proposal,
    make_proposal,
    take,
)
from pkjax.kernels.state import Report, State, count_rows, design_of, most_rows
from pkjax.model import Mixture
from pkjax.priors.weights import Jump
from pkjax.random.basic import split, uniform

Scalar = Float[Array, ""]
Whole = Int[Array, ""]

# How often a partner is picked blindly. Without that, two distant clusters would be so unlikely
# a pair that the split which makes them could not be reversed, and would be refused.
_BLIND = 0.2
_BLOCK = 2048


class Pair(NamedTuple):
    """What one attempt works on. In the split state, `row` sits in the `first` slot."""

    merging: Bool[Array, ""]
    row: Whole
    first: Whole
    second: Whole  # empty, unless merging
    possible: Bool[Array, ""]
    members: Shaped[Array, " rows"]  # a flag for each row, or the number of its copies
    others: Bool[Array, " slots"]  # the clusters outside the pair
    log_appeal: Float[Array, " slots"]  # each cluster's mass times its likelihood for the row
    log_total: Scalar  # of the masses that the pair has now


@effects(needs=BOTH, pads=True, heeds=("known",))
@dataclass(frozen=True)
class SplitMerge:
    """A move that tries to split or merge clusters, for any prior and any conjugate component.

    It needs fresh masses and parameters, and leaves them ready for the assignment.

    Attributes:
        attempts: proposals in each sweep. By default there are up to four for a long table. There
            are none for one short column, but under `FiniteMixture`, or without conjugacy.

    >>> from pkjax.kernels.split_merge.reversible_jump import SplitMerge
    >>> SplitMerge(attempts=2)
    SplitMerge(attempts=2)
    """

    attempts: int | None = None

    def __post_init__(self) -> None:
        if self.attempts is not None:
            as_count("The number of split-merge attempts", self.attempts, least=0)

    def __call__(
        self, key: PRNGKeyArray, state: State, model: Mixture, x: Rows
    ) -> tuple[State, Report]:
        return self.jumps(key, state, model, model.component, x)

    def jumps(
        self, key: PRNGKeyArray, state: State, model: Mixture, component: Any, x: Rows
    ) -> tuple[State, Report]:
        """The move, with `component` in place of the model's own."""
        attempts = default_attempts(model, x) if self.attempts is None else self.attempts
        if not attempts:
            return state, {}
        if not model.component.is_conjugate:
            raise ValueError(
                f"Split-merge moves need a conjugate component, which this "
                f"{type(model.component).__name__} is not. Leave their number at its default."
            )

        def attempt(state: State, randomness: tuple) -> tuple[State, tuple]:
            keys, uniforms = randomness
            moved, accepted = _attempt(self, keys, uniforms, state, model, component, x)
            return moved, (accepted, state.occupied.all() | moved.occupied.all())

        keys = split(key, 2 + 3 * attempts)
        randomness = (keys[2:].reshape(attempts, 3), uniform(keys[1], (attempts, 9), x.dtype))
        state, (accepted, full) = chain_by_chain(partial(lax.scan, attempt, state, randomness))
        ones = jnp.ones_like(state.counts)
        first_masses, exhausted = model.prior.draw_log_masses(keys[0], state.latent, ones)
        log_masses = jnp.where(state.occupied, state.log_masses, first_masses)
        return state._replace(log_masses=log_masses), {
            "split_merge_rate": accepted.astype(x.dtype).mean(),
            "overflow": full.any() & (len(state.counts) < count_rows(state)),
            "exhausted": exhausted,
        }

    # The steps that depend on how the state holds its rows and its masses. They share one key,
    # so that nothing is spent on it here. One that draws must fold in a number of its own.

    def pick(self, key: PRNGKeyArray, uniforms: Array, state: State) -> tuple[Whole, Whole]:
        """A random row, and its slot."""
        row = random_row(uniforms[0], uniforms[1], count_rows(state))
        return row, state.labels[row]

    def exact(self, component: Any) -> Any:
        """The component with its true likelihood, where a rougher one served the proposal."""
        return component

    def members(self, state: State, slot: Whole) -> Shaped[Array, " rows"]:
        return state.labels == slot

    def weigh(
        self,
        key: PRNGKeyArray,
        state: State,
        model: Mixture,
        pair: Pair,
        logit: Scalar,
        odds: LogOdds,
    ) -> tuple[Jump, LogOdds]:
        """The masses at both ends with the prior's factor, and the rows' odds of the first side."""
        n, log_total = most_rows(state), pair.log_total
        log_parts = log_total + _log_shares(logit)
        clusters = jnp.minimum(pair.others.sum(dtype=jnp.int32) + 1, n - 1)
        first, second, whole = model.prior.log_first_mass(
            state.latent, jnp.append(log_parts, log_total)
        )
        log_ratio = model.prior.log_open(state.latent, clusters, n) + first + second - whole
        return Jump(log_total, log_parts, log_total, None, log_ratio), odds

    def allocate(
        self, key: PRNGKeyArray, uniforms: Array, state: State, pair: Pair, odds: LogOdds
    ) -> tuple[Bool[Array, ""], State]:
        """Whether the pair's row went to the second side, and the rows as the jump leaves them."""
        in_first = uniforms < jax.nn.sigmoid(odds)
        swap = ~pair.merging & ~in_first[pair.row]
        in_second = pair.members & (in_first == swap) & ~pair.merging
        size, moved = pair.members.sum(dtype=jnp.int32), in_second.sum(dtype=jnp.int32)
        labels = jnp.where(
            in_second, pair.second, jnp.where(pair.members, pair.first, state.labels)
        )
        slots = jnp.stack([pair.first, pair.second])
        counts = put(state.counts, slots, jnp.stack([size - moved, moved]))
        return swap, state._replace(labels=labels, counts=counts)


def default_attempts(model: Mixture, x: Rows) -> int:
    """None where single rows move clusters well enough; more as the assignment grows costly."""
    rows, columns = len(x), x.size // len(x)
    if not model.component.is_conjugate:
        return 0
    least = 2 * model.prior.shuns_small_clusters
    if x.size <= (1000 if columns == 1 else 128):
        return least
    return max(least, 1 if rows < 5000 else 2 if columns == 1 else 4)


def _attempt(
    move: SplitMerge,
    keys: PRNGKeyArray,
    uniforms: Float[Array, " 9"],
    state: State,
    model: Mixture,
    component: Conjugate,
    x: Rows,
) -> tuple[State, Bool[Array, ""]]:
    row_uniforms = uniform(keys[0], (len(x),), x.dtype)
    pair = _choose_pair(move, keys[0], uniforms[1:5], state, component, x)
    proposal = make_proposal(component, x, pair.members, uniforms[5:7])
    drawn, spare = draw_trio(keys[1:], component, proposal, x, uniforms[7:])
    trio = _both_ends(state, pair, drawn)

    log_ratio, log_odds = log_jump_ratio(move.exact(component), proposal, trio, x, pair.members)
    jump, log_odds = move.weigh(keys[0], state, model, pair, trio.logit, log_odds)
    log_ratio += jump.log_ratio
    if design_of(state).known is not None:
        gain, log_odds = keep_together(state, pair.members, log_odds, row_uniforms)
        log_ratio += gain
    # The side that got the pair's row is called the first.
    swap, dealt = move.allocate(keys[0], row_uniforms, state, pair, log_odds)
    order = jnp.where(swap, jnp.array([1, 0]), jnp.array([0, 1]))
    log_masses = jump.log_parts[order]
    log_like = _log_likelihood_of_row(component, trio.params, x, pair.row)
    log_ratio += _log_chance_of_partner(pair, log_masses[1] + log_like[order[1]])

    accepted = jnp.log(uniforms[0]) < jnp.where(pair.merging, -log_ratio, log_ratio)
    parted = (dealt.counts[pair.second] > 0) & jnp.isfinite(log_ratio)
    accepted &= pair.possible & (pair.merging | parted)

    slots = jnp.stack([pair.first, pair.second])
    merged = join(take(trio.params, slice(2, 3)), spare)
    params = select(pair.merging, merged, take(trio.params, order))
    log_masses = jnp.where(pair.merging, jump.log_whole, log_masses)
    jumped = dealt._replace(
        params=put(state.params, slots, params),
        log_masses=put(state.log_masses, slots, log_masses),
    )
    if jump.surplus is not None:
        jumped = jumped._replace(log_surplus=jump.surplus.log_weight, latent=jump.surplus.scale)
    return select(accepted, jumped, state), accepted


def _choose_pair(
    move: SplitMerge,
    key: PRNGKeyArray,
    uniforms: Float[Array, " 4"],
    state: State,
    component: Component,
    x: Rows,
) -> Pair:
    """A split's new slot is any empty one, which cancels the labelled slots' factor."""
    merging, point = uniforms[0] < 0.5, uniforms[1]
    row, first = move.pick(key, uniforms[2:], state)
    slots = jnp.arange(len(state.counts), dtype=jnp.int32)
    log_like = _log_likelihood_of_row(component, state.params, x, row)
    log_appeal, partners = state.log_masses + log_like, state.occupied & (slots != first)
    cumulative = cumsum(jnp.where(merging, _partner_chances(log_appeal, partners), ~state.occupied))
    candidates = jnp.where(merging, partners, ~state.occupied)
    second = jnp.argmax(candidates & (cumulative >= point * cumulative[-1])).astype(jnp.int32)
    members = move.members(state, first) + move.members(state, second)
    others, possible = partners & (slots != second), candidates[second]
    own, other = state.log_masses[first], state.log_masses[second]
    log_total = jnp.where(merging, jnp.logaddexp(own, other), own)
    return Pair(merging, row, first, second, possible, members, others, log_appeal, log_total)


def _log_likelihood_of_row(
    component: Component, params: Params, x: Rows, row: Whole
) -> Float[Array, " slots"]:
    return component.log_likelihood(params, lax.dynamic_slice_in_dim(x, row, 1))[0]


def _partner_chances(log_appeal: Array, partners: Array) -> Float[Array, " slots"]:
    log_appeal = jnp.maximum(log_appeal, jnp.finfo(log_appeal.dtype).min / 2)
    informed = jax.nn.softmax(log_appeal, where=partners)
    blind = 1 / jnp.maximum(partners.sum(), 1).astype(log_appeal.dtype)
    return jnp.where(partners, (1 - _BLIND) * informed + _BLIND * blind, 0)


def _log_chance_of_partner(pair: Pair, log_appeal: Scalar) -> Scalar:
    """That a merge from the split state picks the second slot, which has the given appeal."""
    least = jnp.finfo(log_appeal.dtype).min / 2
    gaps = jnp.maximum(pair.log_appeal, least) - jnp.maximum(log_appeal, least)
    informed = 1 / (1 + jnp.exp(gaps).sum(where=pair.others))
    return jnp.log((1 - _BLIND) * informed + _BLIND / (1 + pair.others.sum(dtype=gaps.dtype)))


def _both_ends(state: State, pair: Pair, drawn: Trio) -> Trio:
    """The drawn trio with the chain's own end in its place."""
    own = take(state.params, jnp.stack([pair.first, pair.second, pair.first]))
    params: Params = select(jnp.array([True, True, False]) == pair.merging, own, drawn.params)
    logit = state.log_masses[pair.first] - state.log_masses[pair.second]
    return Trio(params, jnp.where(pair.merging, logit, drawn.logit))


def _log_shares(logit: Scalar) -> Float[Array, " 2"]:
    return jax.nn.log_sigmoid(jnp.stack([logit, -logit]))


def log_jump_ratio(
    component: Conjugate, proposal: Proposal, trio: Trio, x: Rows, members: Shaped[Array, " rows"]
) -> tuple[Scalar, Float[Array, " rows"]]:
    """The component's part of a split's log ratio, and each row's log odds of the first side.

    Each row gives its own small difference. Two sums of a million log likelihoods would not
    have a digit left to differ in.
    """
    log_shares = _log_shares(trio.logit)[:, None]

    def one_block(block: tuple[Rows, Array]) -> tuple[Scalar, Array]:
        rows, inside = block
        log_like = slots_first(component, trio.params, rows)
        first, second = unfused(lambda: tuple(log_like[:2] - log_like[2] + log_shares))
        gains = jnp.where(inside, jnp.logaddexp(first, second), 0)
        gains = gains if inside.dtype == bool else gains * inside.astype(gains.dtype)
        return gains.sum(), first - second

    def in_blocks_of(size: int) -> tuple[Scalar, Array]:
        gains, odds = lax.map(one_block, (in_blocks(x, size), in_blocks(members, size, "constant")))
        return gains.sum(), odds.reshape(-1)[: len(x)]

    gain, log_odds = by_platform(
        cpu=lambda: in_blocks_of(_BLOCK), default=lambda: in_blocks_of(accelerator_rows(x[0].size))
    )
    return gain + log_base_over_proposal(component, proposal, trio, x), log_odds
