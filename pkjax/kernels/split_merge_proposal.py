"""How a split guesses two clusters, from nothing but the rows that they would share.

It mixes two kinds of guess. A fitted one, from a few EM steps, finds a real division. Diffuse ones
draw one cluster loosely about the whole and give the other the moments that are left over. They
seldom make a split that lasts, but they make two copies of one cluster a likely guess, and so let
the reverse move merge them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax._arrays import select
from pkjax.components.base import Conjugate, Params, Rows
from pkjax.components.groups import Groups
from pkjax.components.moments import Statistics, pool, temper
from pkjax.random.basic import split, uniform

EM_STEPS = 5
NUM_DIFFUSE = 3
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
    key: PRNGKeyArray, component: Conjugate, x: Rows, members: Bool[Array, " rows"]
) -> Proposal:
    """A proposal for the rows in `members`, which must not know how they are divided now."""
    u = uniform(key, (4,), x.dtype)
    whole = component.statistics(
        Groups(x, jnp.zeros(len(x), jnp.int32), 1, members.astype(x.dtype))
    )
    fitted, sizes = _fit_two(component, *_some_rows(x, members, u[0]), anchors=u[1:3])
    sizes = sizes + 0.5
    guesses = jnp.arange(NUM_DIFFUSE + 1, dtype=x.dtype)
    return Proposal(
        whole=whole,
        size=members.sum().astype(x.dtype),
        fitted=fitted,
        centres=jnp.where(guesses == 0, jnp.log(sizes[0] / sizes[1]), 0),
        # A logistic law's standard deviation is 1.8 times its scale.
        scales=jnp.where(guesses == 0, 0.6 * jnp.sqrt((1 / sizes).sum()), _DIFFUSE_LOGIT_SCALE),
        powers=(guesses - u[3]) / NUM_DIFFUSE,
    )


def draw_trio(
    key: PRNGKeyArray, component: Conjugate, proposal: Proposal, x: Rows
) -> tuple[Trio, Params]:
    """A trio, and one draw from the base for the slot that a merge would free.

    Leftover moments may be impossible ones. The second cluster is then NaN, and is never accepted.
    """
    pick_key, first_key, second_key = split(key, 3)
    pick, u = uniform(pick_key, (2,), x.dtype)
    guess = jnp.searchsorted(_chances(x.dtype).cumsum()[:-1], pick[None], method="compare_all")
    logit = proposal.centres[guess] + proposal.scales[guess] * (jnp.log(u) - jnp.log1p(-u))
    known = join(_first_side(proposal, guess, logit), proposal.whole, component.no_statistics(1, x))
    drawn = component.draw_posterior(first_key, known)
    first, merged, spare = (take(drawn, slice(i, i + 1)) for i in range(3))
    rest = _second_side(component, proposal, guess, logit, first)
    return Trio(join(first, component.draw_posterior(second_key, rest), merged), logit[0]), spare


def log_base_over_proposal(component: Conjugate, proposal: Proposal, trio: Trio, x: Rows) -> Scalar:
    """log [H0(y1) H0(y2) / q({y1, y2}, logit)] - log [H0(y) / q(y)].

    The two clusters may have been drawn in either order, and by any guess.
    """
    count = NUM_DIFFUSE + 1
    guess, side = jnp.tile(jnp.arange(count), 2), jnp.repeat(jnp.arange(2), count)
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
    of_first, of_second, base, of_merged = jnp.split(densities, [2 * count, 4 * count, 4 * count + 3])
    z = (logit - proposal.centres[guess]) / proposal.scales[guess]
    of_logit = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z) - jnp.log(proposal.scales[guess])
    ways = jnp.log(_chances(x.dtype))[guess] + of_logit + of_first + of_second
    of_pair = jax.nn.logsumexp(jnp.where(jnp.isnan(ways), -jnp.inf, ways))
    return base[0] + base[1] - of_pair - (base[2] - of_merged[0])


def take(tree: Any, index: Any) -> Any:
    """Some slots of parameters or statistics."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(*trees: Any) -> Any:
    """The slots of several sets of parameters or statistics, end to end."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def _chances(dtype: Any) -> Float[Array, " guesses"]:
    return jnp.array([0.7] + [0.3 / NUM_DIFFUSE] * NUM_DIFFUSE, dtype)


def _first_side(proposal: Proposal, guess: Array, logit: Array) -> Statistics:
    rows = 1 + proposal.size * jax.nn.sigmoid(logit)
    diffuse = temper(proposal.whole, rows ** proposal.powers[guess] / proposal.size)
    return select(guess == 0, take(proposal.fitted, slice(0, 1)), diffuse)


def _second_side(
    component: Conjugate, proposal: Proposal, guess: Array, logit: Array, first: Params
) -> Statistics:
    whole = temper(proposal.whole, jnp.ones_like(logit))
    taken = temper(component.expected_statistics(first, whole), -jax.nn.sigmoid(logit))
    # The first side's own noise blurs what is left, which is worth that many fewer rows.
    diffuse = temper(pool(whole, taken), jax.nn.sigmoid(-logit))
    return select(guess == 0, take(proposal.fitted, slice(1, 2)), diffuse)


def _some_rows(
    x: Rows, members: Bool[Array, " rows"], offset: Scalar
) -> tuple[Rows, Bool[Array, " some"]]:
    """Evenly spaced members, few enough that fitting them costs less than a pass over `x`."""
    most = min(max(256, len(x) // 64), 4096)
    if len(x) <= most:
        return x, members
    ranks = jnp.cumsum(members, dtype=jnp.int32)
    spacing = jnp.maximum(ranks[-1].astype(x.dtype) / most, 1)
    wanted = (jnp.arange(most, dtype=x.dtype) + 0.999 * offset) * spacing
    rows = jnp.searchsorted(ranks, wanted.astype(jnp.int32) + 1)
    return x[jnp.minimum(rows, len(x) - 1)], rows < len(x)


def _fit_two(
    component: Conjugate, x: Rows, members: Bool[Array, " rows"], anchors: Float[Array, " 2"]
) -> tuple[Statistics, Float[Array, " 2"]]:
    """The statistics and sizes of two sides, by EM from two members picked by `anchors`."""
    ranks = jnp.cumsum(members, dtype=jnp.int32)
    size = jnp.maximum(ranks[-1], 2)
    spans = jnp.stack([size, size - 1]).astype(x.dtype)
    one, step = (anchors * spans).astype(jnp.int32)
    picked = jnp.stack([one, (one + step + 1) % size]) + 1
    twice, sides = jnp.concatenate([x, x]), jnp.repeat(jnp.arange(2, dtype=jnp.int32), len(x))

    def em_step(_: Any, carry: tuple) -> tuple:
        shares = jnp.where(members, carry[0], 0)
        statistics = component.statistics(Groups(twice, sides, 2, shares.reshape(-1)))
        sizes = shares.sum(1)
        log_like = component.log_likelihood(component.typical_params(statistics), x)
        odds = log_like[:, 0] - log_like[:, 1] + jnp.log((sizes[0] + 1) / (sizes[1] + 1))
        share = jax.nn.sigmoid(jnp.nan_to_num(odds))
        return jnp.stack([share, 1 - share]), statistics, sizes

    start = (ranks == picked[:, None]).astype(x.dtype)
    carry = (start, component.no_statistics(2, x), jnp.zeros(2, x.dtype))
    return lax.fori_loop(0, EM_STEPS + 1, em_step, carry)[1:]
