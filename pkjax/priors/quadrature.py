"""Integrals over the real line of a bump whose place and width are not known in advance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp, softmax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._backend.unrolling import cumsum
from pkjax.random.basic import uniform

LogCurve = Callable[[Float[Array, " nodes"]], Float[Array, " nodes"]]

_REACH = 1e5  # the search covers (-_REACH, _REACH)
_SEARCH_NODES = 41
_SEARCH_ROUNDS = 4
# They raise the midpoint rule to fourth order, where a curve is cut off before it has fallen.
_END_WEIGHTS = (26 / 24, 21 / 24, 25 / 24)


class Window(NamedTuple):
    """Where a bump lies: its mode, its width there, and ends beyond which it is negligible."""

    mode: Float[Array, ""]
    width: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]

    def at(self, share: Float[Array, "*s"]) -> tuple[Float[Array, "*s"], Float[Array, "*s"]]:
        """The point that lies `share` of the way along, and the log of the map's slope there.

        The map is a sinh, which is dense at the mode and still covers a long tail.
        """
        start, stop = (jnp.arcsinh((end - self.mode) / self.width) for end in (self.low, self.high))
        angle = start + (stop - start) * share
        slope = self.width * (stop - start) * jnp.cosh(angle)
        return self.mode + self.width * jnp.sinh(angle), jnp.log(slope)

    def rule(
        self, size: int | None = None, offset: Float[Array, ""] | float = 0.5
    ) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """Evenly spaced nodes and their log weights, by default as many as the dtype deserves."""
        dtype = self.mode.dtype
        size = size or 3 * jnp.finfo(dtype).bits
        nodes, log_slopes = self.at((jnp.arange(size, dtype=dtype) + offset) / size)
        return nodes, log_slopes - math.log(size)

    def log_integral(self, log_curve: LogCurve) -> Float[Array, ""]:
        """log ∫ exp(log_curve), differentiable in whatever the curve closes over."""
        nodes, log_weights = self.rule()
        ends = np.concatenate([_END_WEIGHTS, np.ones(len(nodes) - 6), _END_WEIGHTS[::-1]])
        return logsumexp(log_curve(nodes) + log_weights + np.log(ends).astype(nodes.dtype))

    def draw(self, key: PRNGKeyArray, log_curve: LogCurve) -> Float[Array, ""]:
        """A point ∝ exp(log_curve): one node of a rule that is shifted at random.

        Its density is the curve over that rule's sum, so it is as exact as `log_integral`.
        """
        offset, pick = uniform(key, (2,), self.mode.dtype)
        nodes, log_weights = self.rule(offset=offset)
        cumulative = cumsum(softmax(log_curve(nodes) + log_weights))
        return nodes[jnp.argmax(cumulative >= pick * cumulative[-1])]


def find_window(log_curve: LogCurve, dtype: DTypeLike) -> Window:
    """The window of `exp(log_curve)`, by zooming in on it. No gradient passes through."""
    shares = jnp.linspace(0, 1, _SEARCH_NODES, dtype=dtype)
    depth = 8 + jnp.finfo(dtype).bits / 4

    def zoom(_: int, window: Window) -> Window:
        nodes = window.at(shares)[0]
        values = lax.stop_gradient(log_curve(nodes))
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        mode, drop = nodes[values.argmax()], values.max() - values
        first = jnp.where(drop < depth, nodes, jnp.inf).min()
        last = jnp.where(drop < depth, nodes, -jnp.inf).max()
        low = jnp.where(nodes < first, nodes, window.low).max()
        high = jnp.where(nodes > last, nodes, window.high).min()
        width = jnp.where(drop > 2, jnp.abs(nodes - mode), high - low).min()
        return Window(mode, width, low, high)

    start = Window(*jnp.array([0, 1, -_REACH, _REACH], dtype))
    return lax.fori_loop(0, _SEARCH_ROUNDS, zoom, start)
