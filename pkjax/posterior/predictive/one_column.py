"""The cdf of one column, and the search for its quantiles."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from jaxtyping import Float

from pkjax._wording import listed
from pkjax.data.table import as_table, find_column
from pkjax.posterior.atoms import Sampled

Points = Float[np.ndarray, " points"]
Rows = Float[np.ndarray, "points d"]


class OneColumn(ABC):
    """The posterior predictive distribution of a column, given any covariates."""

    _is_conditional = False  # whether the family itself has covariates for the column

    def __init__(self, sampled: Sampled, column: str | int | None) -> None:
        self._sampled = sampled
        self._place, self._is_whole = _find(sampled, column)

    def rows(self, covariates: Any) -> Rows:
        return self._sampled.component.encode_covariates(covariates, self._sampled.data)

    def cdf(self, points: Any, covariates: Any) -> Any:
        """At numbers, or with covariates and none given, at rows like the data's."""
        if self._is_conditional and covariates is None and _may_be_rows(points):
            rows = self._sampled.component.encode_like(points, self._sampled.data)
            return self._below(rows[:, self._place], rows)
        x, rows, shape = self._paired(_as_numbers("points", points), covariates)
        return self._below(x, rows).reshape(shape)[()]

    def quantile(self, q: Any, covariates: Any) -> Any:
        """The least value at which `cdf` reaches each of `q`."""
        q = _as_numbers("q", q)
        if (outside := (q <= 0) | (q >= 1)).any():
            raise ValueError(f"q must lie between 0 and 1, as 0.5 does, but has {q[outside][0]:g}.")
        q, rows, shape = self._paired(q, covariates)
        low, high = self._brackets(q, rows)
        found, finite = np.where(np.isinf(low), low, high), np.isfinite(low) & np.isfinite(high)
        search = self._whole_root if self._is_whole else self._root
        if finite.any():
            found[finite] = search(q[finite], rows[finite], low[finite], high[finite])
        return found.reshape(shape)[()]

    def _paired(self, values: np.ndarray, covariates: Any) -> tuple[Points, Rows, tuple[int, ...]]:
        """Each value with its row of covariates, and the answer's shape."""
        rows = np.zeros((1, self._sampled.rows.shape[1]))
        if covariates is not None:
            rows = self.rows(covariates)
        elif self._is_conditional:
            raise ValueError("The response's law depends on the covariates. Give covariates=.")
        try:
            values, row = np.broadcast_arrays(values, np.arange(len(rows)).squeeze())
        except ValueError:
            raise ValueError(
                f"There are {len(rows):,} rows of covariates for values of shape {values.shape}. "
                "Give one of either, as many of each, or a column of values for every pairing."
            ) from None
        return values.ravel(), rows[row.ravel()], values.shape

    @abstractmethod
    def _below(self, x: Points, rows: Rows) -> Points:
        """The cdf at each value, given its row's covariates."""

    def _brackets(self, q: Points, rows: Rows) -> tuple[Points, Points]:
        """Ends with cdf(low) < q ≤ cdf(high), from the data's range outward."""
        seen = np.nan_to_num(self._sampled.rows[:, self._place], nan=0.0)
        low, high = np.full(len(q), seen.min()), np.full(len(q), seen.max())
        for end, sign in (low, -1), (high, 1):
            step, short = float(np.ptp(seen)) or max(abs(seen[0]), 1.0), np.arange(len(q))
            while len(
                short := short[(self._below(end[short], rows[short]) < q[short]) == (sign > 0)]
            ):
                end[short] += sign * step
                step = step * 8 if step < 1e300 else np.inf
        return low, high

    def _whole_root(self, q: Points, rows: Rows, low: Points, high: Points) -> Points:
        while True:
            middle = np.floor(low / 2 + high / 2)
            if not len(wide := np.flatnonzero((low < middle) & (middle < high))):
                return high
            reached = self._below(middle[wide], rows[wide]) >= q[wide]
            high[wide[reached]], low[wide[~reached]] = middle[wide[reached]], middle[wide[~reached]]

    def _root(self, q: Points, rows: Rows, low: Points, high: Points) -> Points:
        from scipy.optimize.elementwise import find_root

        def excess(x: Points, which: np.ndarray) -> Points:
            which = which.astype(int)
            return self._below(x, rows[which]) / q[which] - 1

        # An amount's zeros are a jump, on which a search would never quite land.
        found, every = np.zeros(len(q)), np.arange(len(q))
        jumps = (low < 0) & (high >= 0)
        for x, sign in (0.0, 1), (-1e-300, -1):
            jumps[jumps] = sign * excess(np.full(jumps.sum(), x), every[jumps]) >= 0
        if len(rest := every[~jumps]):
            close = {"fatol": 1e-12, "xrtol": 1e-15}
            found[rest] = find_root(
                excess, (low[rest], high[rest]), args=(rest,), tolerances=close
            ).x
        return found


def _find(sampled: Sampled, column: str | int | None) -> tuple[int, bool]:
    """The column's position, and whether its values are whole numbers."""
    columns = sampled.component.describe_columns(sampled.data)
    if column is None:
        modelled = [j for j, own in enumerate(columns) if own.kind != "covariate"]
        if len(modelled) > 1:
            raise ValueError(
                "This answer is of one column. Name it with column=, from "
                f"{listed([repr(columns[j].name) for j in modelled])}."
            )
        column = modelled[0]
    place = find_column(column, tuple(own.name for own in columns), len(columns))
    if columns[place].kind == "covariate":
        raise ValueError(
            f"Column {columns[place].name!r} is a covariate, which the model takes as given. "
            "Ask for the response."
        )
    return place, columns[place].kind == "count"


def _may_be_rows(points: Any) -> bool:
    return isinstance(points, dict) or hasattr(points, "columns") or np.ndim(points) == 2


def _as_numbers(name: str, given: Any) -> np.ndarray:
    """A number, an array of them, or a table of one column."""
    if isinstance(given, dict) or hasattr(given, "columns"):
        if (table := as_table(given)).width > 1:
            raise ValueError(f"{name} must be one column, but has {table.width}.")
        given = table.cells[0]
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of numbers.") from None
    if np.isnan(values).any():
        raise ValueError(f"{name} has a missing value (NaN). Leave it out.")
    return values
