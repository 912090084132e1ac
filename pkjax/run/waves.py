"""Chains in waves, where a device has room for all their states but not for all their sweeps."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax


def in_waves(function: Callable, wave: int | None, axes: tuple | None = None) -> Callable:
    """`jax.vmap`, over at most `wave` chains at a time. Each argument's axis is 0 or `None`."""
    together = jax.vmap(function, axes or 0)
    if wave is None:
        return together

    def run(*arguments: Any) -> Any:
        pairs = [*zip(arguments, axes or [0] * len(arguments), strict=True)]
        count = len(jax.tree.leaves([given for given, axis in pairs if axis == 0])[0])
        waves = -(-count // wave)
        # The last chain fills any gap.
        chains = np.minimum(np.arange(waves * wave, dtype=np.int32), count - 1)

        def one(some: jax.Array) -> Any:
            def picked(given: Any, axis: int | None) -> Any:
                return given if axis is None else jax.tree.map(lambda a: a[some], given)

            return together(*(picked(*pair) for pair in pairs))

        results = lax.map(one, chains.reshape(waves, wave))
        return jax.tree.map(lambda a: a.reshape(len(chains), *a.shape[2:])[:count], results)

    return run
