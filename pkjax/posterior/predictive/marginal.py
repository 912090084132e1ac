"""The posterior predictive distribution of one column, with the others summed out."""

import numpy as np

from pkjax.posterior.atoms import HostAtoms, Sampled
from pkjax.posterior.draws import blocks
from pkjax.posterior.predictive.one_column import OneColumn, Points, Rows

_USUAL_DRAWS = 2**14


class Marginal(OneColumn):
    """A regression's covariates are given, and not summed out."""

    def __init__(self, sampled: Sampled, column: str | int | None, max_draws: int | None) -> None:
        super().__init__(sampled, column)
        atoms = HostAtoms(sampled, max_draws, _USUAL_DRAWS)
        block = next(i for i, (own, _) in enumerate(atoms.occupied) if self._place in own)
        self._places = atoms.occupied[block].places
        self._column = self._places.tolist().index(self._place)
        fresh = atoms.fresh_numbers(np.arange(atoms.num_draws))[block]
        self._mixture = (
            (atoms.atom_weights / atoms.num_draws, atoms.occupied[block].laws),
            (np.bincount(fresh, atoms.surplus) / atoms.num_draws, atoms.fresh[block].laws),
        )
        covariates = sampled.component.covariate_places(sampled.data)
        self._is_conditional = bool(set(covariates) & set(self._places))

    def _below(self, x: Points, rows: Rows) -> Points:
        rows, found = rows[:, self._places], np.zeros(len(x))
        rows[:, self._column] = x
        for weights, laws in self._mixture:
            for some in blocks(len(x), max(len(weights), 4096), 2**21):
                # Summed row by row, a point's value does not depend on what else is asked.
                terms = np.ascontiguousarray(laws.cdf(self._column, rows[some]).T)
                found[some] += (terms * weights).sum(1)
        return np.where(np.isposinf(x), 1, found.clip(0, 1))
