"""Chains in microbatches, where a device has room for their states but not all their sweeps."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax


def in_microbatches(
    function: Callable, microbatch: int | None, axes: tuple | None = None
) -> Callable:
    """`jax.vmap`, over a `microbatch` of chains at a time. Each argument's axis is 0 or `None`."""
    together = jax.vmap(function, axes or 0)
    if microbatch is None:
        return together

    def run(*arguments: Any) -> Any:
        pairs = [*zip(arguments, axes or [0] * len(arguments), strict=True)]
        count = len(jax.tree.leaves([given for given, axis in pairs if axis == 0])[0])
        microbatches = -(-count // microbatch)
        # The last chain fills any gap.
        chains = np.minimum(np.arange(microbatches * microbatch, dtype=np.int32), count - 1)

        def one(some: jax.Array) -> Any:
            def picked(given: Any, axis: int | None) -> Any:
                return given if axis is None else jax.tree.map(lambda a: a[some], given)

            return together(*(picked(*pair) for pair in pairs))

        results = lax.map(one, chains.reshape(microbatches, microbatch))
        return jax.tree.map(lambda a: a.reshape(len(chains), *a.shape[2:])[:count], results)

    return run
