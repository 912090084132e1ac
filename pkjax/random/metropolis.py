"""The Metropolis-Hastings step on the surplus mass."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax._checks import Range
from pkjax.random.basic import split, uniform
from pkjax.random.numerics import Real, as_reals
from pkjax.random.stable import draw_tilted_stable


class SurplusStep(NamedTuple):
    """The log surplus after the step, and the chance that the proposal had."""

    log_v: Real
    acceptance_rate: Real
    exhausted: Bool[Array, ""]


def surplus_mh_step(
    key: PRNGKeyArray,
    log_weight: Callable[[Real], Real],
    log_v: ArrayLike,
    sigma: ArrayLike,
    log_tilt: ArrayLike,
) -> SurplusStep:
    """A step that keeps exp(log_weight(log v)) f(v), for the stable density f.

    The proposal is a stable variate tilted by exp(log_tilt), so f is never evaluated. The tilt
    must not depend on `log_v`; -inf gives the plain stable.

    Args:
        key: a JAX random key.
        log_weight: the function of log v that multiplies f.
        log_v: the log of the current surplus.
        sigma: the discount σ, between 0 and 1.
        log_tilt: the log of the proposal's tilt.

    Returns:
        The new `log_v`, the `acceptance_rate`, and an `exhausted` flag.

    Raises:
        ValueError: if a parameter is out of range.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> log_weight = lambda log_v: -10 * jnp.logaddexp(0.0, log_v)  # (1 + v)^-10
        >>> step = surplus_mh_step(jax.random.key(0), log_weight, -2.0, 0.5, jnp.log(8.5))
        >>> bool(step.acceptance_rate > 0.5)
        True
    """
    Range(0, 1).check("surplus_mh_step", "sigma", sigma)
    log_v, sigma, log_tilt = as_reals(log_v, sigma, log_tilt)
    return tilted_mh_step(
        key,
        log_weight,
        log_v,
        lambda key: draw_tilted_stable(key, sigma, sigma * log_tilt, log_v.shape),
        log_tilt,
    )


def tilted_mh_step(
    key: PRNGKeyArray,
    log_weight: Callable[[Real], Real],
    log_v: Real,
    propose: Callable[[PRNGKeyArray], tuple[Real, Bool[Array, ""]]],
    log_tilt: Real,
) -> SurplusStep:
    """The same step for any density f, given draws from exp(-tilt v) f(v)."""
    propose_key, test_key = split(key)
    proposal, exhausted = propose(propose_key)
    log_ratio = log_weight(proposal) - log_weight(log_v)
    log_ratio += jnp.exp(log_tilt + proposal) - jnp.exp(log_tilt + log_v)
    chance = jnp.where(exhausted | jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    accepted = uniform(test_key, log_v.shape, log_v.dtype) < chance
    return SurplusStep(jnp.where(accepted, proposal, log_v), chance, exhausted)
