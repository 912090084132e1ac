"""Errors from inside NumPyro's compiled loops.

NumPyro runs the loop and hands the result straight to the user, so a callback is the only way to
stop it. That sits under one branch for all chains, and costs nothing until there is a fault.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

from pkjax.priors.base import Prior
from pkjax.run.slots import capacity_for_good, like_pitman_yor

Flag = Bool[Array, ""]
Message = str | Callable[..., str]  # or a `jax.tree_util.Partial`, which may hold traced numbers

EXHAUSTED = (
    "A slice or rejection loop reached its bound after warm-up, which would bias the draws. "
    "Centre and scale the data, or turn on float64 with numpyro.enable_x64()."
)

_MUTED = (
    "JAX has no CPU back end here, so pkjax could not stop NumPyro's loop if a chain filled its "
    "slots or met another fault. Add cpu to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu."
)


def too_few_slots(fault: str, owner: str, capacity: int, prior: Prior, n: int) -> Message:
    """The fault, with a capacity that suits the prior as it then stands."""

    def message(like: Any) -> str:
        enough = min(max(4 * capacity, capacity_for_good(like, n)), n)
        return f"{fault} Raise the capacity of the {owner} to {enough}, and run again."

    return jax.tree_util.Partial(message, like_pitman_yor(prior))


def overflow_message(owner: str, capacity: int, prior: Prior, n: int) -> Message:
    fault = (
        f"A chain filled all {capacity} slots after warm-up, which would bias the draws towards "
        "too few clusters."
    )
    return too_few_slots(fault, owner, capacity, prior, n)


class Alarms(NamedTuple):
    """How much of a chain's warm-up is left. A fault within it is discarded with its draw."""

    warmup_left: Int[Array, ""]

    @classmethod
    def after(cls, num_warmup: int) -> Self:
        return cls(jnp.asarray(num_warmup, jnp.int32))

    def after_sweep(self, faults: list[tuple[Flag, Message]]) -> Self:
        for flag, message in faults:
            stop_if(flag & (self.warmup_left == 0), message)
        return type(self)(jnp.maximum(self.warmup_left - 1, 0))


def stop_if(flag: Flag, message: Message) -> None:
    """Raise a `RuntimeError` when `flag` holds, and so end any compiled loop around this."""

    def stop(message: Message) -> None:
        raise RuntimeError(message if isinstance(message, str) else message())

    flag = _in_any_chain(flag)
    if not isinstance(flag, jax.core.Tracer):
        return stop(message) if flag else None
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise RuntimeError(_MUTED) from None
    call = (partial(stop, message),) if isinstance(message, str) else (stop, message)
    return lax.cond(flag, lambda: jax.debug.callback(*call), lambda: None)


@custom_vmap
def _in_any_chain(flag: Flag) -> Flag:
    """One flag for all vmapped chains. A branch on each chain's own would run both its arms."""
    return flag


@_in_any_chain.def_vmap
def _across_chains(size: int, batched: list[bool], flags: Array) -> tuple[Flag, bool]:
    return _in_any_chain(flags.any()), False
