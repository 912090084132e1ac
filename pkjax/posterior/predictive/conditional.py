"""Density regression: one column of a joint mixture, given some others (Müller et al. 1996).

Each atom's weight is multiplied by its density at the covariates, so the weights vary with them.
"""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from pkjax.components.distributions.base import Given
from pkjax.components.distributions.blocks import Blocks
from pkjax.components.distributions.sequential import POINTS
from pkjax.posterior.atoms import HostAtoms, Sampled
from pkjax.posterior.draws import blocks
from pkjax.posterior.predictive.covariates import absent, with_gaps
from pkjax.posterior.predictive.one_column import OneColumn, Points, Rows

_USUAL_DRAWS = 2**10


Answer = Callable[[Given, slice, bool], np.ndarray]  # of some rows, under occupied or fresh atoms


class Conditional(OneColumn):
    """By default the column is the one that the covariates lack.

    They may have columns that were `left_out` of the fit. With `nearest`, a cell beyond its
    column's scale counts as the scale's end.
    """

    def __init__(
        self,
        sampled: Sampled,
        column: str | int | None,
        covariates: Any,
        max_draws: int | None,
        left_out: Collection[str],
        nearest: bool,
    ) -> None:
        columns = sampled.component.describe_columns(sampled.data)
        self._names = [own.name for own in columns]
        super().__init__(sampled, absent(covariates, self._names) if column is None else column)
        self._levels, self._max_draws = columns[self._place].levels, max_draws
        self._left_out, self._nearest = left_out, nearest

    @cached_property
    def _atoms(self) -> HostAtoms:
        return HostAtoms(self._sampled, self._max_draws, _USUAL_DRAWS)

    def rows(self, covariates: Any) -> Rows:
        """With NaN in every column that is not given."""
        table = with_gaps(covariates, self._names, self._left_out, self._place)
        component = self._sampled.component.allowing_gaps()
        return component.encode_like(table, self._sampled.data, self._nearest)

    def mean(self, rows: Rows) -> Float[np.ndarray, "points ..."]:
        """Of a new row's cell. For categories that are no numbers, each level's chance."""
        return self._as_answer(self._over_draws(rows, lambda given, *_: given.mean(0.0)))

    def band(self, rows: Rows, prob: float) -> Float[np.ndarray, "points 2 ..."]:
        """Of the draws' means. The unoccupied clusters count as one, which errs wide."""
        noise = np.random.default_rng(0).standard_normal((self._atoms.num_draws, 1))

        def mean_of(given: Given, _: slice, is_fresh: bool) -> np.ndarray:
            return given.mean(noise if is_fresh else 0.0)

        ends = [(1 - prob) / 2, (1 + prob) / 2]
        found = [np.quantile(self._as_answer(a), ends, 0) for _, a in self._by_draw(rows, mean_of)]
        return np.concatenate(found, 1).swapaxes(0, 1)

    def _as_answer(self, means: np.ndarray) -> np.ndarray:
        if not self._levels:
            return means[..., 0]
        are_numbers = all(isinstance(level, int | float | np.number) for level in self._levels)
        means = means[..., : len(self._levels)]
        return means @ np.array(self._levels, float) if are_numbers else means

    def _below(self, x: Points, rows: Rows) -> Points:
        if not len(x):
            return x
        found = self._over_draws(rows, lambda given, some, _: given.cdf(x[some])[..., None])
        return np.where(np.isposinf(x), 1, found[:, 0].clip(0, 1))

    def _over_draws(self, rows: Rows, answer: Answer) -> Float[np.ndarray, "points levels"]:
        """The mean answer, with each draw weighted by its density at the covariates."""
        found = []
        for log_densities, means in self._by_draw(rows, answer):
            shares = np.exp(log_densities - log_densities.max(0))[..., None]
            found.append((shares * means).sum(0) / shares.sum(0))
        return np.concatenate(found)

    def _by_draw(self, rows: Rows, answer: Answer) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For some rows after others, each draw's log density and its atoms' mean answer."""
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
            yield peaks + np.log(total[..., 0]), sums / total
