"""Warnings from inside NumPyro's compiled loops.

NumPyro runs the loop and hands the result straight to the user, so a callback is the only way to
speak up. It sits under one branch for all chains, and costs nothing until it has news.
"""

import warnings
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

Flag = Bool[Array, ""]

EXHAUSTED = (
    "A slice or rejection loop reached its bound after warm-up, so some draws may be biased. "
    "Centre and scale the data, or turn on float64 with numpyro.enable_x64()."
)

_MUTED = (
    "JAX has no CPU back end here, so pkjax cannot warn from inside NumPyro's loop if a chain "
    "fills its slots or meets another fault. Add cpu to JAX_PLATFORMS, as in "
    "JAX_PLATFORMS=cuda,cpu, or check the extra fields overflow and exhausted yourself."
)


def overflow_message(capacity: int, owner: str) -> str:
    return (
        f"A chain filled all {capacity} slots after warm-up, so the draws are biased towards too "
        f"few clusters. Raise the capacity of the {owner}, say to {2 * capacity}, and run again."
    )


class Alarms(NamedTuple):
    """Which faults a chain has met since warm-up, so that each is told once."""

    warmup_left: Int[Array, ""]
    raised: dict[str, Flag]

    @classmethod
    def quiet(cls, num_warmup: int, messages: dict[str, str]) -> Self:
        return cls(jnp.asarray(num_warmup, jnp.int32), dict.fromkeys(messages, jnp.array(False)))

    def after_sweep(self, flags: dict[str, Flag], messages: dict[str, str]) -> Self:
        """The alarms after a sweep with `flags`. The first chain to meet a fault warns of it."""
        raised = {}
        for name, before in self.raised.items():
            raised[name] = before | (flags[name] & (self.warmup_left == 0))
            warn_if(_in_any_chain(raised[name]) & ~_in_any_chain(before), messages[name])
        return type(self)(jnp.maximum(self.warmup_left - 1, 0), raised)


def warn_if(flag: Flag, message: str, already_told: dict | None = None) -> None:
    """Warn when `flag` holds; every time, unless `already_told` is there to remember."""
    warn = partial(
        warnings.warn_explicit, message, RuntimeWarning, "pkjax.numpyro", 0, registry=already_told
    )
    flag = _in_any_chain(flag)
    if not isinstance(flag, jax.core.Tracer):
        if flag:
            warn()
    elif _can_call_back():
        lax.cond(flag, lambda: jax.debug.callback(warn), lambda: None)
    else:
        warnings.warn(_MUTED, RuntimeWarning, stacklevel=1)


def _can_call_back() -> bool:
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


@custom_vmap
def _in_any_chain(flag: Flag) -> Flag:
    """One flag for all vmapped chains. A branch on each chain's own would run both its arms."""
    return flag


@_in_any_chain.def_vmap
def _across_chains(size: int, batched: list[bool], flags: Array) -> tuple[Flag, bool]:
    return _in_any_chain(flags.any()), False
