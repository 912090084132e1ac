"""Density regression: one column of a joint mixture, given some others (Müller et al. 1996).

Each atom's weight is multiplied by its density at the covariates, so the weights vary with them.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from pkjax.components.distributions.base import Given
from pkjax.components.distributions.sequential import POINTS
from pkjax.components.recoded.base import Blocks
from pkjax.posterior.atoms import HostAtoms, Sampled
from pkjax.posterior.draws import blocks
from pkjax.posterior.predictive.marginal import Marginal, Points, Rows

_USUAL_DRAWS = 2**10


class Conditional(Marginal):
    """`encode` takes the user's covariates to rows that have NaN in every other column."""

    def __init__(
        self,
        sampled: Sampled,
        column: str | int | None,
        max_draws: int | None,
        encode: Callable[[Any, int], Rows],
    ) -> None:
        self._settle(sampled, column)
        self._atoms, self._encode = HostAtoms(sampled, max_draws, _USUAL_DRAWS), encode
        self._levels = sampled.component.describe_columns(sampled.data)[self._place].levels

    def rows(self, covariates: Any) -> Rows:
        return self._encode(covariates, self._place)

    def mean(self, rows: Rows) -> Float[np.ndarray, "points ..."]:
        """Of a new row's cell. For categories that are no numbers, each level's chance."""
        found = []
        for _, weights, totals in self._sums(rows, self._mean_of):
            shares = np.exp(weights - weights.max(0))[..., None]
            found.append((shares * totals).sum(0) / shares.sum(0))
        return self._as_answer(np.concatenate(found))

    def band(self, rows: Rows, prob: float) -> Float[np.ndarray, "points 2 ..."]:
        """Of the draws' means. The unoccupied clusters count as one, which errs on the wide side."""
        noise = np.random.default_rng(0).standard_normal((self._atoms.num_draws, 1))

        def mean_of(given: Given, _: slice, is_fresh: bool) -> np.ndarray:
            return given.mean(noise if is_fresh else 0.0)

        ends = [(1 - prob) / 2, (1 + prob) / 2]
        found = [np.quantile(self._as_answer(a), ends, 0) for *_, a in self._sums(rows, mean_of)]
        return np.concatenate(found, 1).swapaxes(0, 1)

    def _mean_of(self, given: Given, *_: Any) -> np.ndarray:
        return given.mean(0.0)

    def _as_answer(self, means: np.ndarray) -> np.ndarray:
        if not self._levels:
            return means[..., 0]
        are_numbers = all(isinstance(level, int | float | np.number) for level in self._levels)
        means = means[..., : len(self._levels)]
        return means @ np.array(self._levels, float) if are_numbers else means

    def _below(self, x: Points, rows: Rows) -> Points:
        found = np.empty(len(x))
        for some, weights, totals in self._sums(rows, lambda own, at, _: own.cdf(x[at])[..., None]):
            shares = np.exp(weights - weights.max(0))
            found[some] = (shares * totals[..., 0]).sum(0) / shares.sum(0)
        return np.where(np.isposinf(x), 1, found.clip(0, 1))

    def _sums(self, rows: Rows, answer: Callable[[Given, slice, bool], np.ndarray]) -> Iterator:
        """Some rows, each draw's log density at them, and its mean `answer` over its atoms."""
        atoms, largest = self._atoms, np.fmax.reduce(self._sampled.rows)
        firsts = np.searchsorted(atoms.draw, np.arange(atoms.num_draws))
        for some in blocks(len(rows), len(atoms.draw) * POINTS, 2**22):
            occupied, fresh = (
                Blocks(own).given(self._place, rows[some], largest)
                for own in (atoms.occupied, atoms.fresh)
            )
            with np.errstate(divide="ignore"):
                terms = np.log(atoms.atom_weights)[:, None] + occupied.log_density
                new = np.log(atoms.surplus)[:, None] + fresh.log_density
            peaks = np.maximum(np.maximum.reduceat(terms, firsts), new)
            if np.isneginf(peaks).all(0).any():
                raise ValueError("The model rules out some row of the covariates. Check its cells.")
            terms = np.exp(terms - np.nan_to_num(peaks)[atoms.draw])[..., None]
            new = np.exp(new - np.nan_to_num(peaks))[..., None]
            total = np.maximum(np.add.reduceat(terms, firsts) + new, 1e-300)
            sums = np.add.reduceat(terms * answer(occupied, some, False), firsts)
            sums += new * answer(fresh, some, True)
            yield some, peaks + np.log(total[..., 0]), sums / total
