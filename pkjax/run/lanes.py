"""Chains in lanes, which share one CPU device and run at once on threads.

JAX has one CPU device unless it is told otherwise before it starts, and a library may not tell it.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np


class Lanes(tuple):
    """A pytree of each lane's chains."""

    @classmethod
    def of(cls, tree: Any, count: int) -> "Lanes":
        """Host arrays that lead with the chains, cut into equal parts."""
        return cls(jax.tree.map(lambda a, i=i: np.split(a, count)[i], tree) for i in range(count))

    def joined(self, axis: int) -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *self)


def in_lane(arguments: tuple, lane: int) -> tuple:
    return tuple(given[lane] if isinstance(given, Lanes) else given for given in arguments)


def start_lanes(program: Callable, arguments: tuple, count: int) -> Callable[[], Any]:
    """Start `program` in every lane. The result waits for them, and gives what they made."""
    threads = ThreadPoolExecutor(count)
    # From one thread, the device would take the calls in turn.
    work = lambda lane: jax.block_until_ready(program(*in_lane(arguments, lane)))  # noqa: E731
    results = threads.map(work, range(count))
    threads.shutdown(wait=False)

    def finish() -> Any:
        made = list(results)
        return tuple(map(Lanes, zip(*made, strict=True))) if type(made[0]) is tuple else Lanes(made)

    return finish
