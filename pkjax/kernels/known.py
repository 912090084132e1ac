"""Rows whose class is known. Those of one class share a slot, and no slot holds two classes.

Any state that keeps to this is reached with the known rows held still, so a sweep assigns the
others.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from pkjax.kernels.state import State, design_of

Uniforms = Float[Array, "*rows"]
LogOdds = Float[Array, " rows"]


def pin_known(state: State, uniforms: Uniforms) -> tuple[Uniforms, bool]:
    """A sweep's uniforms, with a mark in place of each known row's, and whether there are any."""
    known = design_of(state).known
    return (uniforms, False) if known is None else (jnp.where(known < 0, uniforms, -1), True)


def is_pinned(uniforms: Uniforms) -> Bool[Array, "*rows"]:
    return uniforms < 0


def keep_together(
    state: State, members: Shaped[Array, " rows"], log_odds: LogOdds, uniforms: Uniforms
) -> tuple[Float[Array, ""], LogOdds]:
    """For a split whose labels are summed out, send the known `members` to one side as a body.

    It gives what the split's log ratio gains, which is infinite if they are of two classes, and the
    rows' log odds of the first side. It spends the uniform of a known row, which has no other use.
    """
    known = design_of(state).known
    held = (known >= 0) & (members > 0)
    each = jax.nn.log_sigmoid(jnp.stack([log_odds, -log_odds])) * members.astype(log_odds.dtype)
    first, second = jnp.where(held, each, 0).sum(1)
    one = held.argmax()
    in_first = uniforms[one] < jax.nn.sigmoid(first - second)
    gain = jnp.where(held.any(), jnp.logaddexp(first, second), 0)
    gain = jnp.where((held & (known != known[one])).any(), jnp.inf, gain)
    return gain, jnp.where(held, jnp.where(in_first, jnp.inf, -jnp.inf), log_odds)
