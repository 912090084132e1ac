"""The table that was fitted, so that answers come back in its form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from pkjax.components.base import Component, as_points
from pkjax.data import native, packing
from pkjax.data.table import as_table
from pkjax.posterior.columns import Column

_FROM_A_DICT = {"records": native.as_records, "structured": native.as_structured}


@dataclass(frozen=True, eq=False)
class Source:
    """A copy of the user's table. Saved or pickled, it has no cell of a column that was left out.

    Attributes:
        held: the table, or from a file its packed bytes, which only an answer unpacks.
        places: where each fitted column stands in it.
        form: "records" or "structured", if it came as one of those and is held as a dict.
        annotating: where the groups, known classes and weights stand, which are part of the fit.
    """

    held: Any
    places: tuple[int, ...]
    form: str = "table"
    annotating: tuple[int, ...] = ()

    def __reduce__(self) -> tuple:
        return type(self), (self._to_share(), self.places, self.form, self.annotating)

    def __deepcopy__(self, _: dict) -> Self:
        return self

    @classmethod
    def of(
        cls, data: Any, component: Component, encoded: np.ndarray, annotating: tuple[int, ...] = ()
    ) -> Self | None:
        """It is `None` if the encoded data are all there is to know, or have other columns."""
        try:
            table = as_table(data).select(component.columns)
        except ValueError:  # a family of the user's own may encode anything
            return None
        if len(table.cells[0]) * table.width != encoded.size:
            return None
        origin, form = table.origin, "table"
        held = native.snapshot(origin)
        is_array = isinstance(held, np.ndarray) and held.dtype == float
        if is_array and not component.columns and np.array_equal(held, encoded, equal_nan=True):
            return None
        if isinstance(held, dict) and isinstance(origin, list | np.ndarray):
            form = "records" if isinstance(origin, list) else "structured"
        return cls(held, tuple(place or 0 for place in table.places), form, annotating)

    @classmethod
    def standing_in(cls, component: Component, x: np.ndarray, columns: list[Column]) -> Self:
        """For encoded data alone: an array, or a DataFrame if its columns have names."""
        cells = [_decoded(own.values, own.levels) if own.levels else own.values for own in columns]
        places = tuple(range(len(columns)))
        if component.columns:
            import pandas as pd

            frame = pd.DataFrame(dict(enumerate(cells))).set_axis(component.columns, axis=1)
            return cls((frame if x.ndim > 1 else frame.iloc[:, 0]).infer_objects(), places)
        return cls(native.snapshot(np.stack(cells, 1).reshape(x.shape).tolist()), places)

    @cached_property
    def _table(self) -> Any:
        return packing.unpack(self.held) if isinstance(self.held, bytes) else self.held

    @cached_property
    def names(self) -> tuple[str, ...]:
        return as_table(self._table).names or ()

    def packed(self) -> bytes:
        return packing.pack(self._to_share())

    def _to_share(self) -> Any:
        """The table with the columns that were left out made blank, as they may name people."""
        own, used = native.columns_in(self._table), {*self.places, *self.annotating}
        if len(used) == len(own):
            return self._table
        gaps = np.full(len(own[0]), np.nan)
        columns = {
            j: a if j in used else native.column_like(a, gaps, True) for j, a in enumerate(own)
        }
        return native.table_like(self._table, columns)

    def in_fitted_order(self, points: Any) -> Any:
        """Points with no names as the fitted columns, if they have those or all of the table's."""
        places, whole = self.places, len(native.columns_in(self._table))
        if places == tuple(range(whole)):
            return points
        table = as_points(points, len(places))
        if table.flat and len(places) > 1:
            table = as_points(points, whole)
        if table.names is not None or table.width not in (whole, len(places)):
            return points
        return table.take(
            places if table.width == whole else np.argsort(np.argsort(places)).tolist()
        )

    def filled(self, columns: list[Column], rows: Float[np.ndarray, "rows d"]) -> Any:
        """The whole table, with each of the fitted `columns` that has gaps taken from `rows`."""
        own = dict(enumerate(native.columns_in(native.snapshot(self._table))))
        for place, column, values in zip(self.places, columns, rows.T, strict=True):
            if np.isnan(column.values).any():
                own[place] = _as_written(own[place], column, values, same_rows=True)
        return self._joined(own)

    def like(self, columns: list[Column], rows: Float[np.ndarray, "rows d"]) -> Any:
        """New encoded `rows` as a table of the fitted `columns`."""
        own = native.columns_in(self._table)
        made = {
            place: _as_written(own[place], column, values, same_rows=False)
            for place, column, values in zip(self.places, columns, rows.T, strict=True)
        }
        return self._joined(dict(sorted(made.items())))

    def widened(self, table: Any) -> Any:
        """What `like` gave, with each column that was left out back in its place, and missing."""
        given = dict(zip(sorted(self.places), native.columns_in(table), strict=True))
        gaps = np.full(len(given[self.places[0]]), np.nan)
        own = enumerate(native.columns_in(self._table))
        return self._joined(
            {j: given[j] if j in given else native.column_like(a, gaps, False) for j, a in own}
        )

    def _joined(self, columns: dict[int, Any]) -> Any:
        table = native.table_like(self._table, columns)
        return _FROM_A_DICT[self.form](table) if self.form in _FROM_A_DICT else table


def _as_written(given: Any, column: Column, values: np.ndarray, same_rows: bool) -> Any:
    if column.levels:
        values = _decoded(values, _users_levels(given, column))
    return native.column_like(given, values, same_rows)


def _users_levels(given: Any, column: Column) -> list[Any]:
    """The levels as the user's cells have them. A family holds a date or an interval as text."""
    table = as_table(given)
    declared = {str(level): level for level in table.categories[0] or ()}
    levels = [declared.get(str(level), level) for level in column.levels]
    for code, row in zip(*np.unique(column.values, return_index=True), strict=True):
        if not np.isnan(code):
            levels[int(code)] = table.cells[0][row]
    return levels


def _decoded(codes: np.ndarray, levels: Any) -> np.ndarray:
    cells = np.fromiter([*levels, None], object)
    return cells[np.nan_to_num(codes, nan=-1).astype(int)]
