"""The occupied atoms of some stored draws, as laws on the host."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pkjax._names import under
from pkjax.components.base import Component
from pkjax.components.distributions.base import Distributions
from pkjax.components.units import Units
from pkjax.posterior.draws import Draws, blocks

FEWEST_DRAWS = 100  # that an answer uses by default, however dear each is
_MOST_NUMBERS = 2**23  # in the parameters of the atoms that an answer holds by default


class Sampled(NamedTuple):
    """All that the answers on the host read of a posterior."""

    component: Component
    data: np.ndarray
    units: Units
    draws: Draws
    unknowns: dict[str, np.ndarray]  # of every kept draw

    @property
    def rows(self) -> Float[np.ndarray, "rows d"]:
        return self.data.reshape(len(self.data), -1)

    @property
    def atom_size(self) -> int:
        """The numbers in one atom's parameters."""
        return sum(a[0, 0, 0].size for a in self.draws.params.values())


class Block(NamedTuple):
    """Columns that are independent of the others within a cluster, and their laws."""

    places: Int[np.ndarray, " columns"]
    laws: Distributions


class HostAtoms:
    """The atoms of `max_draws` draws, numbered in one run. By default `usual`, if they fit.

    With `assigned`, they include any that hold rows although their weight has rounded to zero.

    Attributes:
        numbers: each slot's atom, which means nothing for an empty slot.
        draw: each atom's draw.
        weights, surplus: each slot's, and each draw's.
    """

    def __init__(
        self, sampled: Sampled, max_draws: int | None, usual: int, assigned: bool = False
    ) -> None:
        self._sampled, draws = sampled, sampled.draws
        if max_draws is None:
            a_draw = sampled.atom_size * np.count_nonzero(draws.weights) / draws.surplus.size
            max_draws = max(min(usual, int(_MOST_NUMBERS / max(a_draw, 1))), FEWEST_DRAWS)
        self._chain, self._place = draws.spread(max_draws)
        self.num_draws = len(self._chain)
        weights = draws.weights[self._chain, self._place].astype(float)
        surplus = draws.surplus[self._chain, self._place].astype(float)
        total = weights.sum(1) + surplus  # which is one only to the digits of the run
        self.weights, self.surplus = weights / total[:, None], surplus / total
        occupied = weights > 0
        for some in blocks(self.num_draws * assigned, draws.labels.shape[-1]):
            labels = draws.labels[self._chain[some], self._place[some]]
            np.put_along_axis(occupied[some], labels, True, 1)
        self.draw, self._slot = np.nonzero(occupied)
        self.numbers = (np.cumsum(occupied) - 1).reshape(occupied.shape)

    @property
    def atom_weights(self) -> Float[np.ndarray, " atoms"]:
        return self.weights[self.draw, self._slot]

    def of_rows(self, rows: np.ndarray, draws: slice = np.s_[:]) -> Int[np.ndarray, "draws rows"]:
        """The atom at which each of the data's `rows` sits."""
        at = self._chain[draws, None], self._place[draws, None], rows
        return np.take_along_axis(self.numbers[draws], self._sampled.draws.labels[at], 1)

    @cached_property
    def occupied(self) -> list[Block]:
        """With a law for each atom."""
        component, _, units, draws, _ = self._sampled
        at = self._chain[self.draw], self._place[self.draw], self._slot
        params = {name: a[at].astype(float) for name, a in draws.params.items()}
        params = component.convert(params, units.inverse())
        return [
            Block(places.ravel(), family.cluster_laws(under(prefix, params), places.shape))
            for prefix, family, places in self._parts()
        ]

    @cached_property
    def fresh(self) -> list[Block]:
        """For an atom of the surplus: a law for each draw, or one for all if the base is known."""
        component, _, _, draws, unknowns = self._sampled
        at = self._chain, draws.index[self._place]
        own = {name: unknowns[name][at] for name in component.hyperpriors}
        return [
            Block(places.ravel(), family.fresh_laws(under(prefix, own), places.shape))
            for prefix, family, places in self._parts()
        ]

    def fresh_numbers(self, draws: Int[np.ndarray, " n"]) -> list[Int[np.ndarray, " n"]]:
        """For each block of `fresh`, the law of each of `draws`."""
        return [draws * bool(family.hyperpriors) for _, family, _ in self._parts()]

    def _parts(self) -> list[tuple[str, Component, np.ndarray]]:
        shape = self._sampled.data.shape[1:]
        places = np.arange(math.prod(shape)).reshape(1, *shape)
        parts = self._sampled.component.each_part(places)
        return [(prefix, family, np.asarray(own[0])) for prefix, family, own in parts]
