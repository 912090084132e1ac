"""Binomial variates for counts too large for a rejection test in float32."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax.random.basic import fold_in, log_gamma


def binomial(
    key: PRNGKeyArray, trials: Int[Array, "*batch"], log_odds: Float[Array, "*batch"]
) -> Int[Array, "*batch"]:
    """The successes in each number of trials. Odds that are NaN count as zero.

    It counts the uniforms below the chance. The one at the expected rank is a beta variate, and
    leaves a problem with about the root as many successes (Devroye 1986, X.4).
    """
    dtype = log_odds.dtype

    def narrow(carry: tuple) -> tuple:
        turn, left, log_odds, found, sign = carry
        flip = log_odds > 0  # so that the chance keeps its digits
        found, sign = found + jnp.where(flip, sign * left, 0), jnp.where(flip, -sign, sign)
        chance = jax.nn.sigmoid(-jnp.abs(log_odds))
        rank = jnp.maximum((left.astype(dtype) * chance + 0.5).astype(jnp.int32), 1)
        shapes = jnp.stack([rank, jnp.maximum(left - rank, 0) + 1]).astype(dtype)
        below, above = log_gamma(fold_in(key, turn), shapes)
        point = jax.nn.sigmoid(below - above)
        succeeds = (point < chance) & (left > 0)
        log_gap = jnp.log(jnp.abs(chance - point))
        log_odds = jnp.where(succeeds, log_gap - jnp.log1p(-chance), jnp.log(chance) - log_gap)
        left = jnp.where(succeeds, left - rank, jnp.minimum(rank - 1, left))
        log_odds = jnp.where(jnp.isnan(log_odds), -jnp.inf, log_odds)
        return turn + 1, left, log_odds, found + jnp.where(succeeds, sign * rank, 0), sign

    log_odds = jnp.where(jnp.isnan(log_odds), -jnp.inf, log_odds)
    start = (jnp.int32(0), trials, log_odds, jnp.zeros_like(trials), jnp.ones_like(trials))
    return lax.while_loop(lambda carry: (carry[1] > 0).any(), narrow, start)[3]
