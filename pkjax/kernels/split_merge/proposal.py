"""How a split guesses two clusters, from nothing but the rows that they would share.

It mixes two kinds of guess. A fitted one, from a few EM steps, finds a real division. Diffuse ones
draw one cluster loosely about the whole and give the other the moments that are left over. They
seldom make a split that lasts, but they make two copies of one cluster a likely guess, and so let
the reverse move merge them.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from pkjax._backend.arrays import join, select, unfused
from pkjax._backend.unrolling import short_scan
from pkjax.components.base import Params, Rows
from pkjax.components.conjugate import Conjugate
from pkjax.components.groups import Groups
from pkjax.components.moments import Statistics, pool, temper

EM_STEPS = 4
NUM_DIFFUSE = 3
_CHANCES = np.array([0.7] + [0.3 / NUM_DIFFUSE] * NUM_DIFFUSE)
_DIFFUSE_LOGIT_SCALE = 2.0

Scalar = Float[Array, ""]


class Trio(NamedTuple):
    """Both ends of a jump: two clusters with the logit of the first's share, and their merger."""

    params: Params  # of the first, the second and the merger
    logit: Scalar


class Proposal(NamedTuple):
    """The law of a `Trio`. Guess 0 is the fitted one, and the others are diffuse.

    Attributes:
        whole: the statistics of all the rows, in one slot.
        size: their number.
        fitted: the statistics of the two sides that EM found.
        centres, scales: each guess's logistic law for the logit.
        powers: a diffuse guess for a side of m rows is as sharp as a posterior from m**power.
    """

    whole: Statistics
    size: Scalar
    fitted: Statistics
    centres: Float[Array, " guesses"]
    scales: Float[Array, " guesses"]
    powers: Float[Array, " guesses"]


def make_proposal(
    component: Conjugate, x: Rows, members: Shaped[Array, " rows"], uniforms: Float[Array, " 2"]
) -> Proposal:
    """A proposal for the rows in `members`, which must not know how they are divided now.

    `members` flags the rows, or counts their copies.
    """
    seed, jitter = uniforms
    is_flag = members.dtype == bool
    rows, ranks = _some_rows(len(x), members if is_flag else members > 0, seed)
    some = x[rows]
    fitted, sizes = _fit_two(component, some, ranks, None if is_flag else members[rows])
    if len(some) == len(x):
        whole = pool(take(fitted, slice(0, 1)), take(fitted, slice(1, 2)))
    else:
        whole = weighted_statistics(component, x, members[None].astype(x.dtype))
    first, second = sizes + 0.5
    guesses = np.arange(NUM_DIFFUSE + 1, dtype=x.dtype)
    return Proposal(
        whole=whole,
        size=members.sum().astype(x.dtype),
        fitted=fitted,
        centres=jnp.where(guesses == 0, jnp.log(first / second), 0),
        # A logistic law's standard deviation is 1.8 times its scale.
        scales=jnp.where(
            guesses == 0, 0.6 * jnp.sqrt(1 / first + 1 / second), _DIFFUSE_LOGIT_SCALE
        ),
        powers=(guesses - jitter) / NUM_DIFFUSE,
    )


def draw_trio(
    keys: PRNGKeyArray,
    component: Conjugate,
    proposal: Proposal,
    x: Rows,
    uniforms: Float[Array, " 2"],
) -> tuple[Trio, Params]:
    """A trio, from two keys, and one draw from the base for the slot that a merge would free.

    Leftover moments may be impossible ones. The second cluster is then NaN, and is never accepted.
    """
    pick, u = uniforms
    guess = (pick > _CHANCES.cumsum()[:-1].astype(x.dtype)).sum(keepdims=True)
    logit = proposal.centres[guess] + proposal.scales[guess] * (jnp.log(u) - jnp.log1p(-u))

    # Two turns of a loop, so that the family's sampler compiles once: the first cluster with the
    # merger, and then the second with the spare.
    def draw_two(statistics: Statistics, key: PRNGKeyArray) -> tuple[Statistics, Params]:
        drawn = component.draw_posterior(key, statistics)
        rest = _second_side(component, proposal, guess, logit, take(drawn, slice(0, 1)))
        return join(rest, component.no_statistics(1, x)), drawn

    drawn = short_scan(draw_two, join(_first_side(proposal, guess, logit), proposal.whole), keys)[1]
    drawn = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(4, *leaf.shape[2:]), drawn)
    return Trio(take(drawn, slice(0, 3)), logit[0]), take(drawn, slice(3, 4))


def log_base_over_proposal(component: Conjugate, proposal: Proposal, trio: Trio, x: Rows) -> Scalar:
    """log [H0(y1) H0(y2) / q({y1, y2}, logit)] - log [H0(y) / q(y)].

    The two clusters may have been drawn in either order, and by any guess.
    """
    count = NUM_DIFFUSE + 1
    guess, side = np.tile(np.arange(count), 2), np.repeat(np.arange(2), count)
    logit = jnp.where(side == 0, trio.logit, -trio.logit)
    first, second = take(trio.params, side), take(trio.params, 1 - side)
    # One call for all the densities, so that the family's code compiles once.
    densities = component.log_posterior(
        join(first, second, trio.params, take(trio.params, slice(2, 3))),
        join(
            _first_side(proposal, guess, logit),
            _second_side(component, proposal, guess, logit, first),
            component.no_statistics(3, x),
            proposal.whole,
        ),
    )
    of_first, of_second, base, of_merged = jnp.split(
        densities, [2 * count, 4 * count, 4 * count + 3]
    )
    z = (logit - proposal.centres[guess]) / proposal.scales[guess]
    of_logit = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z) - jnp.log(proposal.scales[guess])
    ways = np.log(_CHANCES[guess]).astype(x.dtype) + of_logit + of_first + of_second
    of_pair = reduce(jnp.logaddexp, jnp.where(jnp.isnan(ways), -jnp.inf, ways))  # in one launch
    return base[0] + base[1] - of_pair - (base[2] - of_merged[0])


def take(tree: Any, index: Any) -> Any:
    """Some slots of parameters or statistics."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _first_side(proposal: Proposal, guess: Any, logit: Array) -> Statistics:
    rows = 1 + proposal.size * jax.nn.sigmoid(logit)
    diffuse = temper(proposal.whole, rows ** proposal.powers[guess] / proposal.size)
    return select(jnp.equal(guess, 0), take(proposal.fitted, slice(0, 1)), diffuse)


def _second_side(
    component: Conjugate, proposal: Proposal, guess: Any, logit: Array, first: Params
) -> Statistics:
    whole = temper(proposal.whole, jnp.ones_like(logit))
    taken = temper(component.expected_statistics(first, whole), -jax.nn.sigmoid(logit))
    # The first side's own noise blurs what is left, which is worth that many fewer rows.
    diffuse = temper(pool(whole, taken), jax.nn.sigmoid(-logit))
    return select(jnp.equal(guess, 0), take(proposal.fitted, slice(1, 2)), diffuse)


def weighted_statistics(
    component: Conjugate, x: Rows, weights: Float[Array, "slots rows"]
) -> Statistics:
    """The statistics of one slot for each row of weights."""
    labels = jnp.zeros(len(x), jnp.int32)
    return jax.vmap(lambda own: take(component.statistics(Groups(x, labels, 1, own)), 0))(weights)


def _shuffled_ranks(members: Bool[Array, " n"], seed: Scalar) -> Float[Array, " n"]:
    """Scattered numbers in (0, 1), and zero for a row that is no member.

    Exactness asks only that they ignore the chain's state. So a short hash will do, which costs a
    fraction of a uniform variate.
    """
    bits = jnp.arange(len(members), dtype=jnp.uint32) + (seed * 2.0**31).astype(jnp.uint32)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * np.uint32(0x9E3779B1)
    return jnp.where(members, ((bits >> 10).astype(seed.dtype) + 0.5) * 2.0**-22, 0)


def _some_rows(
    n: int, members: Bool[Array, " rows"], seed: Scalar
) -> tuple[Any, Float[Array, " some"]]:
    """Few enough rows that fitting them costs about a pass over all `n`, and their ranks.

    The rows are dealt into short stacks, and each stack gives its one of highest rank.
    """
    depth = max(min(n // 256, 64), n // 4096)
    if depth <= 1:
        return slice(None), _shuffled_ranks(members, seed)
    count = -(-n // depth)
    # Code that is fused with padding is not vectorised.
    padded = unfused(lambda: jnp.pad(members, (0, depth * count - n)))
    stacks = unfused(lambda: _shuffled_ranks(padded, seed)).reshape(depth, count)
    # Unlike an argmax, two maxima are vectorised.
    layers = jnp.where(stacks == stacks.max(0), np.arange(depth, dtype=np.int32)[:, None], 0).max(0)
    return jnp.minimum(layers * count + jnp.arange(count), n - 1), stacks.max(0)


def _fit_two(
    component: Conjugate, x: Rows, ranks: Float[Array, " rows"], copies: Array | None
) -> tuple[Statistics, Float[Array, " 2"]]:
    """The statistics and sizes of two sides, by EM from the rows of highest and lowest rank.

    Rows of rank zero take no part.
    """
    members = ranks > 0
    anchors = jnp.stack([ranks, jnp.where(members, 2 - ranks, 0)]).argmax(1)

    def em_step(carry: tuple, _: Any) -> tuple:
        shares = jnp.where(members, carry[0], 0)
        statistics = weighted_statistics(component, x, shares)
        sizes = lax.optimization_barrier(shares.sum(1))  # or each side's would be a launch
        log_like = component.log_likelihood(component.typical_params(statistics), x)
        odds = log_like[:, 0] - log_like[:, 1] + jnp.log((sizes[0] + 1) / (sizes[1] + 1))
        share = jax.nn.sigmoid(jnp.nan_to_num(odds))
        shares = jnp.where(np.arange(2)[:, None] == 0, share, 1 - share)
        shares = shares if copies is None else shares * copies.astype(x.dtype)
        return (shares, statistics, sizes), None

    start = (jnp.arange(len(x)) == anchors[:, None]).astype(x.dtype)
    carry = (start, component.no_statistics(2, x), jnp.zeros(2, x.dtype))
    return short_scan(em_step, carry, np.arange(EM_STEPS + 1))[0][1:]
