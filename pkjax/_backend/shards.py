"""Chains in shards, which share one CPU device and run at once on threads.

JAX has one CPU device unless it is told otherwise before it starts, and a library may not tell it.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np


class Shards(tuple):
    """A pytree of each shard's chains."""

    @classmethod
    def of(cls, tree: Any, count: int) -> "Shards":
        """Host arrays that lead with the chains, cut into equal parts."""
        return cls(jax.tree.map(lambda a, i=i: np.split(a, count)[i], tree) for i in range(count))

    def joined(self, axis: int) -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *self)


def in_shard(arguments: tuple, shard: int) -> tuple:
    return tuple(given[shard] if isinstance(given, Shards) else given for given in arguments)


def start_shards(program: Callable, arguments: tuple, count: int) -> Callable[[], Any]:
    """Start `program` in every shard. The result waits for them, and gives what they made."""
    threads = ThreadPoolExecutor(count)
    # From one thread, the device would take the calls in turn.
    work = lambda shard: jax.block_until_ready(program(*in_shard(arguments, shard)))  # noqa: E731
    results = threads.map(work, range(count))
    threads.shutdown(wait=False)

    def finish() -> Any:
        made = list(results)
        return (
            tuple(map(Shards, zip(*made, strict=True))) if type(made[0]) is tuple else Shards(made)
        )

    return finish
