"""The distribution of a row whose blocks of columns are independent within a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pkjax.components.distributions.base import (
    Distributions,
    Given,
    HostRows,
    Largest,
    Pools,
    Quantity,
)


@dataclass(frozen=True)
class Blocks(Distributions):
    """Each block has its columns' places, and their distributions."""

    blocks: Sequence[tuple[Int[np.ndarray, " columns"], Any]]

    def block_of(self, column: int) -> tuple[Any, int]:
        return next((own, at.tolist().index(column)) for at, own in self.blocks if column in at)

    def draw(self, random: np.random.Generator, atoms: np.ndarray, like: HostRows) -> HostRows:
        rows = like.copy()
        for at, own in self.blocks:
            rows[:, at] = own.draw(random, atoms, like[:, at])
        return rows

    def cdf(self, column: int, rows: HostRows) -> Float[np.ndarray, "atoms rows"]:
        at, own = next(block for block in self.blocks if column in block[0])
        return own.cdf(at.tolist().index(column), rows[:, at])

    def given(self, column: int, rows: HostRows, largest: Largest, sides: Any = 0) -> Given:
        sides = np.broadcast_to(sides, rows.shape)

        def of(at: np.ndarray, own: Any, place: int) -> Given:
            return own.given(place, rows[:, at], largest[at], sides[:, at])

        at, own = next(block for block in self.blocks if column in block[0])
        found = of(at, own, at.tolist().index(column))
        others = (
            of(at, own, -1).log_density
            for at, own in self.blocks
            if column not in at and not np.isnan(rows[:, at]).all()
        )
        return found._replace(log_density=sum(others, found.log_density))

    def fill(self, random: Any, atoms: np.ndarray, rows: HostRows, largest: Largest) -> HostRows:
        filled = rows.copy()
        for at, own in self.blocks:
            if len(some := np.flatnonzero(np.isnan(rows[:, at]).any(1))):
                cells = np.ix_(some, at)
                filled[cells] = own.fill(random, atoms[:, some], rows[cells], largest[at])
        return filled

    def quantities(self, pools: Pools, names: Sequence[str], largest: Largest) -> list[Quantity]:
        each = (
            own.quantities(pools, [names[j] for j in at], largest[at]) for at, own in self.blocks
        )
        return [quantity for own in each for quantity in own]
