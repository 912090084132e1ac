"""Rows whose latent values are normal, or Student's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from pkjax.components.distributions.base import (
    Distributions,
    Given,
    HostRows,
    Largest,
    Pools,
    Quantity,
    pooled,
)
from pkjax.components.distributions.conditional import given_the_rest
from pkjax.components.distributions.moments import amount_moment, count_moment, rating_moment
from pkjax.components.distributions.sequential import below, last_given_the_others
from pkjax.components.latent.cells import Scales
from pkjax.components.rows import Data

AS_MEASURED = Scales.of(None, None)


@dataclass(frozen=True)
class NormalDistributions(Distributions):
    """Latent values loc + scale · noise, which are written as `cells` say.

    Attributes:
        correlation: of the noise, unless the columns are independent.
        df: if given, the noise is Student's: in each column apart, or with one df in all at once.
        scale_is_known: whether `scale` is given by the model, and so is no parameter.
    """

    loc: Float[np.ndarray, "atoms d"]
    scale: Float[np.ndarray, "atoms d"]
    cells: Scales = AS_MEASURED
    correlation: Float[np.ndarray, "atoms d d"] | None = None
    df: Float[np.ndarray, "atoms #d"] | None = None
    scale_is_known: bool = False

    @classmethod
    def of(cls, loc: np.ndarray, scale: np.ndarray, cells: Scales, **more: Any) -> Self:
        """From arrays that lead with the atoms, or with one entry for all of them."""
        loc, scale = np.broadcast_arrays(*(a.reshape(len(a), -1) for a in (loc, scale)))
        if (df := more.get("df")) is not None:
            more["df"] = np.broadcast_to(df, (len(loc), df.shape[1]))
        return cls(loc, scale, cells, **more)

    @classmethod
    def joint(cls, loc: np.ndarray, covariance: np.ndarray, cells: Scales, **more: Any) -> Self:
        scale = np.sqrt(covariance.diagonal(0, 1, 2))
        correlation = covariance / scale[:, None] / scale[:, :, None]
        shape = (max(len(loc), len(scale)), *covariance.shape[1:])
        return cls.of(loc, scale, cells, correlation=np.broadcast_to(correlation, shape), **more)

    @property
    def covariance(self) -> Float[np.ndarray, "atoms d d"]:
        unit = np.eye(self.loc.shape[1]) if self.correlation is None else self.correlation
        return unit * _outer(self.scale)

    def _cells_of(self, column: int) -> Scales:
        return Scales(*(np.broadcast_to(a, self.loc.shape[1])[column] for a in self.cells))

    @cached_property
    def _root(self) -> Float[np.ndarray, "atoms d d"]:
        assert self.correlation is not None
        # Columns that fix one another may have lost their last digit of freedom to rounding.
        return np.linalg.cholesky(self.correlation + 1e-13 * np.eye(self.loc.shape[1]))

    @cached_property
    def _precision(self) -> Float[np.ndarray, "atoms d d"]:
        whitener = np.linalg.inv(self._root)
        return whitener.mT @ whitener

    def draw(
        self, random: np.random.Generator, atoms: Int[np.ndarray, " rows"], like: HostRows
    ) -> HostRows:
        noise = random.standard_normal(like.shape)
        if self.correlation is not None:
            noise = np.einsum("rij,rj->ri", self._root[atoms], noise)
        if self.df is not None:
            noise *= student_stretch(random, self.df[atoms])
        z = self.loc[atoms] + self.scale[atoms] * noise
        return np.stack(
            [_written(self._cells_of(j), z[:, j], like[0, j]) for j in range(z.shape[1])], 1
        )

    def cdf(self, column: int, rows: HostRows) -> Float[np.ndarray, "atoms rows"]:
        z = (self._edge(column, rows[:, column]) - self.loc[:, column, None]) / self.scale[
            :, column, None
        ]
        return below(z, self._df_of(column))

    def _df_of(self, column: int) -> Float[np.ndarray, "atoms 1"] | None:
        return (
            None if self.df is None else np.broadcast_to(self.df, self.loc.shape)[:, column, None]
        )

    def _edge(self, column: int, x: np.ndarray) -> np.ndarray:
        """The latent value below which a cell is no higher than `x`."""
        cells = self._cells_of(column)
        x = np.floor(x) if cells.whole else x
        values, _, high = cells.latent(x)
        # A rounded measurement is taken before its rounding, as its density is.
        if not cells.whole:
            values = np.maximum(values, cells.latent(np.zeros(())).high) if cells.logged else x
        return np.where(x < cells.least, -np.inf, high if cells.whole else values)

    def given(self, column: int, rows: HostRows, largest: Largest, sides: Any = 0) -> Given:
        values, low, high = self.cells.latent(rows)
        seen, is_wide = ~np.isnan(rows), self.cells.has_probability(rows)
        low = np.where(sides < 0, -np.inf, np.where(is_wide, low, values))
        high = np.where(sides > 0, np.inf, np.where(is_wide, high, values))
        patterns, kinds = np.unique(np.c_[seen, low < high], axis=0, return_inverse=True)
        log_density, lasts = np.zeros((len(self.loc), len(rows))), []
        for kind, pattern in enumerate(patterns):
            at, places = np.flatnonzero(kinds == kind), np.flatnonzero(pattern[: rows.shape[1]])
            sets = [places] if self.correlation is not None else [*places[:, None], places[:0]]
            for own in sets:
                cells = Data(*(a[np.ix_(at, own)] for a in (values, low, high)))
                last = self._last(own, column, cells)
                log_density[:, at] += (total := special.logsumexp(last.log_density, -1))
            lasts.append((at, np.exp(last.log_density - total[..., None]), last))

        def averaged(answer: Any) -> np.ndarray:
            parts = [(shares * answer(at, last)).sum(-1) for at, shares, last in lasts]
            return np.hstack(parts)[:, np.argsort(np.concatenate([at for at, *_ in lasts]))]

        def cdf(x: np.ndarray) -> np.ndarray:
            edge = self._edge(column, x)[:, None]
            return averaged(lambda at, last: below((edge[at] - last.loc) / last.scale, last.df))

        def mean(shift: Any) -> np.ndarray:
            def of(_: Any, last: Any) -> np.ndarray:
                loc = last.loc + np.expand_dims(shift, -1) * last.scale
                return self._mean(column, *np.broadcast_arrays(loc, last.scale), largest[column])

            return averaged(of)[..., None]

        return Given(log_density, cdf, mean)

    def _last(self, places: np.ndarray, column: int, cells: Data) -> Any:
        """`column` on the latent scale, given the `cells` at `places`."""
        every = np.append(places, column)
        loc, scale = self.loc[:, None, every], self.scale[:, None, every]
        correlation = np.eye(len(every))[None]
        if self.correlation is not None and column >= 0:
            correlation = self.correlation[:, every][:, :, every]
        elif self.correlation is not None:
            correlation = np.tile(correlation, (len(loc), 1, 1))
            correlation[:, :-1, :-1] = self.correlation[:, places][:, :, places]
        standard = Data(*((a - loc[..., :-1]) / scale[..., :-1] for a in cells))
        last = last_given_the_others(correlation, self._df_of(every[0]), standard)
        slope = np.log(scale[..., :-1])[..., (cells.low == cells.high)[0]].sum(-1, keepdims=True)
        return last._replace(
            log_density=last.log_density - slope - np.log(last.loc.shape[-1]),
            loc=loc[..., -1:] + scale[..., -1:] * last.loc,
            scale=scale[..., -1:] * last.scale,
        )

    def fill(
        self,
        random: np.random.Generator,
        atoms: Int[np.ndarray, "draws rows"],
        rows: HostRows,
        largest: Largest,
    ) -> HostRows:
        loc, scale, gaps = self.loc[atoms], self.scale[atoms], np.isnan(rows)
        if self.correlation is not None:
            self._condition(random, atoms, rows, loc, scale)
        filled = rows.copy()
        for j in np.flatnonzero(gaps.any(0)).tolist():
            own = np.s_[:, gaps[:, j], j]
            filled[gaps[:, j], j] = self._mean(j, loc[own], scale[own], largest[j]).mean(0)
        return filled

    def _condition(
        self,
        random: np.random.Generator,
        atoms: Int[np.ndarray, "draws rows"],
        rows: HostRows,
        loc: Float[np.ndarray, "draws rows d"],
        scale: Float[np.ndarray, "draws rows d"],
    ) -> None:
        """Move each missing cell's `loc` and `scale` to those given the rest of its row."""
        gaps = np.isnan(rows)
        cells = [np.where(gaps, 0, (a - loc) / scale) for a in self.cells.latent(rows)]
        for size in np.unique(gaps.sum(1)):
            draw, row = np.nonzero(np.broadcast_to(gaps.sum(1) == size, atoms.shape))
            missing = np.nonzero(gaps[row])[1].reshape(len(row), size)
            own = Data(*(a[draw, row] for a in cells))
            mean, sd = given_the_rest(random, self._precision[atoms[draw, row]], own, missing)
            at = draw[:, None], row[:, None], missing
            loc[at] += scale[at] * mean
            scale[at] *= sd

    def _mean(self, column: int, loc: np.ndarray, scale: np.ndarray, largest: float) -> np.ndarray:
        cells = self._cells_of(column)
        if not (cells.logged or cells.whole):
            return loc
        return cells.least + _moment(1, cells, loc, scale, largest)

    def quantities(self, pools: Pools, names: Sequence[str], largest: Largest) -> list[Quantity]:
        found = []
        for j, name in enumerate(names):
            cells, loc, scale = self._cells_of(j), self.loc[:, j], self.scale[:, j]
            mean, variance, words = (
                self._mean(j, loc, scale, largest[j]),
                scale**2,
                ("loc", "scale"),
            )
            if cells.logged or cells.whole:
                second = _moment(2, cells, loc, scale, largest[j])
                variance, words = second - (mean - cells.least) ** 2, ("mean", "sd")
            gaps = mean - mean[0]  # which keep the digits of data far from zero
            variance = pooled(pools, variance + gaps**2) - pooled(pools, gaps) ** 2
            found.append(Quantity(words[0], name, pooled(pools, mean)))
            if not self.scale_is_known:
                found.append(Quantity(words[1], name, np.sqrt(np.maximum(variance, 0))))
        return found + self._correlations(pools, names)

    def _correlations(self, pools: Pools, names: Sequence[str]) -> list[Quantity]:
        if self.correlation is None:
            return []
        gaps = self.loc - self.loc[0]
        second = pooled(pools, self.correlation * _outer(self.scale) + _outer(gaps))
        covariance = second - _outer(pooled(pools, gaps))
        correlation = covariance / _outer(np.sqrt(covariance.diagonal(0, 1, 2)))
        return [
            Quantity(f"correlation[{names[j]}]", names[i], correlation[:, i, j])
            for i, j in combinations(range(len(names)), 2)
        ]


def student_stretch(random: np.random.Generator, df: np.ndarray) -> np.ndarray:
    """What turns standard normals into Student's variates."""
    return np.sqrt(df / np.maximum(random.chisquare(df), 1e-300))


def _moment(order: int, cells: Scales, loc: Any, scale: Any, largest: float) -> np.ndarray:
    """About the lowest value of an amount, a count or a rating."""
    if not cells.logged:
        return rating_moment(order, loc - cells.least, scale, int(cells.most - cells.least))
    return (count_moment if cells.whole else amount_moment)(order, loc, scale, largest)


def _written(cells: Scales, z: np.ndarray, seen: float) -> np.ndarray:
    """One column's cells. A measurement's steps run through the cell `seen`, and not zero."""
    origin = 0.0 if cells.logged or cells.whole or not cells.step else np.nan_to_num(seen)
    with np.errstate(over="ignore"):
        x = origin + cells.written(z - origin, np)
        if not cells.step:
            return x
        # Three steps of 0.1 should read 0.3.
        tidy = np.round(x, 6 - int(np.floor(np.log10(cells.step))))
    return np.where(abs(x) < 1e8 * cells.step, tidy, x) + 0.0


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None]
