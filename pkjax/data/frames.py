"""Other libraries' tables, as arrays and dicts of columns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_MOST_SPARSE_CELLS = 50_000_000


@dataclass(frozen=True)
class Labelled:
    """One column, with its name and the levels that its type declares."""

    cells: np.ndarray
    name: str | None
    levels: tuple | None


def is_foreign(data: Any) -> bool:
    """Whether these are a table or a column of polars, Arrow or the like."""
    marks = ("__arrow_c_stream__", "__narwhals_dataframe__", "collect_schema")
    return not hasattr(type(data), "iloc") and any(hasattr(type(data), mark) for mark in marks)


def as_plain(data: Any) -> Any:
    """The data as a dict of columns, a `Labelled` or an array, if they are of a rarer type."""
    if is_foreign(data):
        return _through_narwhals(data)
    if hasattr(type(data), "toarray"):
        return _dense(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return {name: [row.get(name) for row in data] for name in names}
    return data


def as_objects(column: Any) -> np.ndarray:
    """The cells of a column of pandas, which cannot convert all of Arrow's types by itself."""
    if hasattr(column.dtype, "pyarrow_dtype"):
        return np.fromiter(column.tolist(), object, len(column))
    return np.asarray(column.astype(object))


def _dense(matrix: Any) -> np.ndarray:
    if math.prod(matrix.shape) > _MOST_SPARSE_CELLS:
        raise ValueError(
            f"The sparse matrix of shape {matrix.shape} would be held with all of its zeros. "
            "Reduce its columns first, as by a truncated SVD, or pass its toarray() if that "
            "fits in memory."
        )
    return matrix.toarray()


def _through_narwhals(data: Any) -> dict[str, Labelled] | Labelled:
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.Series):
        return _labelled(frame)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    elif not isinstance(frame, nw.DataFrame):  # such as Arrow's RecordBatch
        frame = nw.from_arrow(data, backend="pyarrow")
    return {column.name: _labelled(column) for column in frame.iter_columns()}


def _labelled(column: Any) -> Labelled:
    import narwhals.stable.v2 as nw

    name, dtype = column.name or None, column.dtype
    is_odd = dtype.is_nested() or dtype in (nw.Categorical, nw.Int128, nw.UInt128)
    if dtype.is_float() or not (is_odd or column.null_count()):
        cells = column.to_numpy()
    else:  # NumPy has no missing or 128-bit integer, and Arrow would fill in a missing category
        cells = np.fromiter(column.to_list(), object, len(column))
    if dtype == nw.Enum:
        return Labelled(cells, name, tuple(dtype.categories))
    if dtype == nw.Categorical:  # polars shares one list of levels among all such columns
        return Labelled(cells, name, tuple(sorted(set(cells) - {None})))
    return Labelled(cells, name, None)
