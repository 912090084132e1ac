"""Reversible jumps between one cluster and two, with the pair's labels summed out.

A random row names the cluster to split, or to merge with another that would suit that row. The
pair's total mass is kept. The jump is on parameters and masses, as in Richardson and Green (1997),
and a split then draws all the labels at once from their conditional law.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._arrays import ACCELERATOR_STRETCH, in_blocks, select, unfused
from pkjax._checks import as_count
from pkjax._platforms import by_platform
from pkjax.components.base import Component, Params, Rows, slots_first
from pkjax.components.conjugate import Conjugate
from pkjax.kernels.batching import chain_by_chain
from pkjax.kernels.choice import random_row
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.split_merge_proposal import (
    Proposal,
    Trio,
    draw_trio,
    join,
    log_base_over_proposal,
    make_proposal,
    take,
)
from pkjax.kernels.state import Report, State, count_rows
from pkjax.model import Mixture
from pkjax.random.basic import split, uniform

Scalar = Float[Array, ""]
Whole = Int[Array, ""]

# How often a partner is picked blindly. Without that, two distant clusters would be so unlikely
# a pair that the split which makes them could not be reversed, and would be refused.
_BLIND = 0.2
_BLOCK = 2048


@effects(needs=BOTH, pads=True)
@dataclass(frozen=True)
class SplitMerge:
    """A move that tries to split or merge clusters, for any prior and any conjugate component.

    It needs fresh masses and parameters, and leaves them ready for the seating.

    Attributes:
        attempts: proposals in each sweep. By default there are none for one short column, or for
            a component that is not conjugate, and up to four for a long table.

    >>> from pkjax.kernels.split_merge import SplitMerge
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
        attempts = default_attempts(model.component, x) if self.attempts is None else self.attempts
        if not attempts:
            return state, {}
        if not model.component.is_conjugate:
            raise ValueError(
                f"Split-merge moves need a conjugate component, which this "
                f"{type(model.component).__name__} is not. Leave their number at its default."
            )

        def attempt(state: State, randomness: tuple) -> tuple[State, tuple]:
            keys, uniforms = randomness
            moved, accepted = _attempt(keys, uniforms, state, model, x)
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


def default_attempts(component: Component, x: Rows) -> int:
    """None where single rows move clusters well enough; more as the seating grows costly."""
    rows, columns = len(x), x.size // len(x)
    if not component.is_conjugate or x.size <= (1000 if columns == 1 else 128):
        return 0
    return 1 if rows < 5000 else 2 if columns == 1 else 4


class _Pair(NamedTuple):
    """What one attempt works on. In the split state, `row` sits in the `first` slot."""

    merging: Bool[Array, ""]
    row: Whole
    first: Whole
    second: Whole  # empty, unless merging
    possible: Bool[Array, ""]
    members: Bool[Array, " rows"]
    others: Bool[Array, " slots"]  # the clusters outside the pair
    log_appeal: Float[Array, " slots"]  # each cluster's mass times its likelihood for the row


def _attempt(
    keys: PRNGKeyArray, uniforms: Float[Array, " 9"], state: State, model: Mixture, x: Rows
) -> tuple[State, Bool[Array, ""]]:
    component = cast(Conjugate, model.component)
    row_uniforms = uniform(keys[0], (len(x),), x.dtype)
    pair = _choose_pair(uniforms[1:5], state, component, x)
    proposal = make_proposal(component, x, pair.members, uniforms[5:7])
    drawn, spare = draw_trio(keys[1:], component, proposal, x, uniforms[7:])
    trio, log_total = _both_ends(state, pair, drawn)

    log_ratio, log_odds = log_jump_ratio(component, proposal, trio, x, pair.members)
    in_first = row_uniforms < jax.nn.sigmoid(log_odds)
    # The side that got the pair's row is called the first.
    swap = ~pair.merging & ~in_first[pair.row]
    order = jnp.where(swap, jnp.array([1, 0]), jnp.array([0, 1]))
    in_second = pair.members & (in_first == swap) & ~pair.merging
    log_masses = (log_total + _log_shares(trio))[order]
    log_ratio += _log_prior_ratio(model, state, pair, log_masses, log_total)
    log_like = _log_likelihood_of_row(component, trio.params, x, pair.row)
    log_ratio += _log_chance_of_partner(pair, log_masses[1] + log_like[order[1]])

    size, moved = pair.members.sum(dtype=jnp.int32), in_second.sum(dtype=jnp.int32)
    accepted = jnp.log(uniforms[0]) < jnp.where(pair.merging, -log_ratio, log_ratio)
    accepted &= pair.possible & (pair.merging | (moved > 0) & jnp.isfinite(log_ratio))

    slots = jnp.stack([pair.first, pair.second])
    merged = join(take(trio.params, slice(2, 3)), spare)
    params = select(pair.merging, merged, take(trio.params, order))
    jumped = state._replace(
        labels=jnp.where(in_second, pair.second, jnp.where(pair.members, pair.first, state.labels)),
        counts=state.counts.at[slots].set(jnp.stack([size - moved, moved])),
        params=jax.tree.map(lambda old, new: old.at[slots].set(new), state.params, params),
        log_masses=state.log_masses.at[slots].set(jnp.where(pair.merging, log_total, log_masses)),
    )
    return select(accepted, jumped, state), accepted


def _choose_pair(
    uniforms: Float[Array, " 4"], state: State, component: Component, x: Rows
) -> _Pair:
    """A split's new slot is any empty one, which cancels the labelled slots' factor."""
    coin, point, coarse, fine = uniforms
    row = random_row(coarse, fine, count_rows(state))
    merging, first = coin < 0.5, state.labels[row]
    slots = jnp.arange(len(state.counts), dtype=jnp.int32)
    log_like = _log_likelihood_of_row(component, state.params, x, row)
    log_appeal, partners = state.log_masses + log_like, state.occupied & (slots != first)
    cumulative = jnp.cumsum(
        jnp.where(merging, _partner_chances(log_appeal, partners), ~state.occupied)
    )
    candidates = jnp.where(merging, partners, ~state.occupied)
    second = jnp.argmax(candidates & (cumulative >= point * cumulative[-1])).astype(jnp.int32)
    members = (state.labels == first) | (state.labels == second)
    others = partners & (slots != second)
    return _Pair(merging, row, first, second, candidates[second], members, others, log_appeal)


def _log_likelihood_of_row(
    component: Component, params: Params, x: Rows, row: Whole
) -> Float[Array, " slots"]:
    return component.log_likelihood(params, lax.dynamic_slice_in_dim(x, row, 1))[0]


def _partner_chances(log_appeal: Array, partners: Array) -> Float[Array, " slots"]:
    log_appeal = jnp.maximum(log_appeal, jnp.finfo(log_appeal.dtype).min / 2)
    informed = jax.nn.softmax(log_appeal, where=partners)
    blind = 1 / jnp.maximum(partners.sum(), 1).astype(log_appeal.dtype)
    return jnp.where(partners, (1 - _BLIND) * informed + _BLIND * blind, 0)


def _log_chance_of_partner(pair: _Pair, log_appeal: Scalar) -> Scalar:
    """That a merge from the split state picks the second slot, which has the given appeal."""
    appeals = pair.log_appeal.at[pair.second].set(log_appeal)
    return jnp.log(_partner_chances(appeals, pair.others.at[pair.second].set(True))[pair.second])


def _both_ends(state: State, pair: _Pair, drawn: Trio) -> tuple[Trio, Scalar]:
    """The drawn trio with the chain's own end in its place, and the pair's total mass."""
    own = take(state.params, jnp.stack([pair.first, pair.second, pair.first]))
    params: Params = select(jnp.array([True, True, False]) == pair.merging, own, drawn.params)
    first, second = state.log_masses[pair.first], state.log_masses[pair.second]
    log_total = jnp.where(pair.merging, jnp.logaddexp(first, second), first)
    return Trio(params, jnp.where(pair.merging, first - second, drawn.logit)), log_total


def _log_prior_ratio(
    model: Mixture, state: State, pair: _Pair, log_masses: Float[Array, " 2"], log_total: Scalar
) -> Scalar:
    """The prior's factor for two masses against one, as a density in the share's logit."""
    n = len(state.labels)
    clusters = jnp.minimum(pair.others.sum(dtype=jnp.int32) + 1, n - 1)
    first, second, whole = model.prior.log_first_mass(
        state.latent, jnp.append(log_masses, log_total)
    )
    return model.prior.log_open(state.latent, clusters, n) + first + second - whole


def _log_shares(trio: Trio) -> Float[Array, " 2"]:
    return jax.nn.log_sigmoid(jnp.stack([trio.logit, -trio.logit]))


def log_jump_ratio(
    component: Conjugate, proposal: Proposal, trio: Trio, x: Rows, members: Bool[Array, " rows"]
) -> tuple[Scalar, Float[Array, " rows"]]:
    """The component's part of a split's log ratio, and each row's log odds of the first side.

    Each row gives its own small difference. Two sums of a million log likelihoods would not
    have a digit left to differ in.
    """
    log_shares = _log_shares(trio)[:, None]

    def one_block(block: tuple[Rows, Array]) -> tuple[Scalar, Array]:
        rows, inside = block
        log_like = slots_first(component, trio.params, rows)
        first, second = unfused(lambda: tuple(log_like[:2] - log_like[2] + log_shares))
        return jnp.where(inside, jnp.logaddexp(first, second), 0).sum(), first - second

    def in_blocks_of(size: int) -> tuple[Scalar, Array]:
        gains, odds = lax.map(one_block, (in_blocks(x, size), in_blocks(members, size, "constant")))
        return gains.sum(), odds.reshape(-1)[: len(x)]

    gain, log_odds = by_platform(
        cpu=lambda: in_blocks_of(_BLOCK), default=lambda: in_blocks_of(_BLOCK * ACCELERATOR_STRETCH)
    )
    return gain + log_base_over_proposal(component, proposal, trio, x), log_odds
