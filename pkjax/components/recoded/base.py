"""A step from a table's columns to those that a family takes, and the way back for answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from pkjax._module import Module
from pkjax.components.distributions.base import (
    Distributions,
    Given,
    HostRows,
    Largest,
    Pools,
    Quantity,
)
from pkjax.components.rows import Data


class Recoding(Module):
    """By default it changes nothing. Rows have an axis of columns, and NaN for a missing cell."""

    ranges: ClassVar[dict[str, Any]] = {}

    def sources(self, width: int) -> list[int]:
        """For each column that it gives, the one that it comes from."""
        return list(range(width))

    def forward(self, x: HostRows) -> HostRows:
        return x

    def backward(self, random: np.random.Generator, rows: HostRows) -> HostRows:
        """The table's rows, for rows drawn from the family."""
        return rows

    def log_density(self, x: HostRows) -> Any:
        """What each row's log density has besides that of `forward(x)`."""
        return 0.0

    def bounded(self, x: HostRows, data: Data, latent: Any, is_query: bool) -> Data:
        """The last step may widen the bounds that the family gave. `latent` maps rows to values."""
        return data

    def without_densities(self, x: HostRows) -> HostRows:
        """`forward`, with a gap for any cell that `bounded` gives a probability."""
        return self.forward(x)

    def cdf(self, inner: "Recoded", column: int, rows: HostRows) -> Float[np.ndarray, "atoms rows"]:
        sources = self.sources(rows.shape[1])
        return inner.cdf(sources.index(column), rows[:, sources])

    def fill(
        self, inner: Any, random: Any, atoms: Any, rows: HostRows, largest: Largest
    ) -> HostRows:
        own, sources = self.forward(rows), self.sources(len(largest))
        filled = inner.fill(random, atoms, own, largest[sources])
        return self.backward(random, np.where(np.isnan(own), filled, own))

    def given(self, inner: Any, column: int, rows: HostRows, largest: Largest) -> Given:
        sources = self.sources(rows.shape[1])
        found = inner.given(
            sources.index(column), self.forward(rows), largest[sources], self.sides(rows)
        )
        laws: Any = SimpleNamespace(cdf=lambda j, at: found.cdf(at[:, j]), block_of=inner.block_of)
        return found._replace(
            cdf=lambda x: self.cdf(laws, column, np.broadcast_to(x[:, None], rows.shape))
        )

    def sides(self, x: HostRows) -> Any:
        """For each cell that is censored, -1 if it lies below its limit and 1 if above."""
        return 0

    def quantities(self, inner: Any, pools: Pools, names: Sequence[str], largest: Largest) -> list:
        sources = self.sources(len(names))
        return inner.quantities(pools, [names[j] for j in sources], largest[sources])


@dataclass(frozen=True)
class Recoded(Distributions):
    """The distributions of the columns before a step, from those `after` it."""

    step: Recoding
    after: Any

    def block_of(self, column: int) -> tuple[Any, int]:
        """Only through steps that leave the columns in their places."""
        return self.after.block_of(column)

    def draw(self, random: np.random.Generator, atoms: np.ndarray, like: HostRows) -> HostRows:
        like = np.broadcast_to(own := self.step.forward(like[:1]), (len(like), own.shape[1]))
        return self.step.backward(random, self.after.draw(random, atoms, like))

    def cdf(self, column: int, rows: HostRows) -> Float[np.ndarray, "atoms rows"]:
        return self.step.cdf(self.after, column, rows)

    def given(self, column: int, rows: HostRows, largest: Largest, sides: Any = 0) -> Given:
        return self.step.given(self.after, column, rows, largest)

    def fill(self, random: Any, atoms: np.ndarray, rows: HostRows, largest: Largest) -> HostRows:
        return self.step.fill(self.after, random, atoms, rows, largest)

    def quantities(self, pools: Pools, names: Sequence[str], largest: Largest) -> list[Quantity]:
        return self.step.quantities(self.after, pools, names, largest)
