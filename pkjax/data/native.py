"""Tables and columns of the user's own library: copied, taken apart, and made anew.

A column is a NumPy array, or pandas', polars' or Arrow's own. A table is a column, a matrix, a dict
of columns, or one of those libraries' tables. No library is imported unless the data are its.
"""

import numbers
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pkjax.data.frames import as_objects, as_plain, is_foreign
from pkjax.data.table import as_table


def library_of(data: Any) -> str:
    """The name of pandas, polars or pyarrow, or else of numpy."""
    homes = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    return next((name for name in ("pandas", "polars", "pyarrow") if name in homes), "numpy")


def snapshot(data: Any) -> Any:
    """The data as a table of one of those types, which later changes to them do not reach."""
    if is_foreign(data):
        return _collected(data)
    if library_of(data) == "pandas" and hasattr(data, "iloc"):
        return data.copy()
    if isinstance(plain := as_plain(data), Mapping) or hasattr(plain, "columns"):
        return {name: snapshot([own] if np.isscalar(own) else own) for name, own in plain.items()}
    if type(plain) is np.ndarray:
        return plain.copy()
    table = as_table(plain)
    cells = np.array(table.stack(table.cells))
    if cells.dtype == object and all(map(_is_number_or_none, cells.flat)):
        return cells.astype(float)
    return cells


def columns_in(table: Any) -> list[Any]:
    if isinstance(table, dict):
        return list(table.values())
    if _is_column(table):
        return [table]
    library = library_of(table)
    if library == "pandas":
        return [column for _, column in table.items()]
    if library == "numpy":
        return list(table.T)
    return table.get_columns() if library == "polars" else table.columns


def table_like(table: Any, columns: Mapping[int, Any]) -> Any:
    """A table of that type, with `columns` under the names that it has at those positions."""
    places, values, library = list(columns), list(columns.values()), library_of(table)
    if isinstance(table, dict):
        names = list(table)
        return {names[j]: column for j, column in columns.items()}
    if _is_column(table):
        return values[0]
    if library == "numpy":
        is_mixed = len({column.dtype.kind in "biuf" for column in values}) > 1
        return np.stack(values, 1, dtype=object if is_mixed else None)
    module = sys.modules[library]
    if library == "pandas":
        return module.concat(values, axis=1).set_axis(table.columns[places], axis=1)
    if library == "polars":
        return module.DataFrame(values)
    return module.table(values, names=[table.column_names[j] for j in places])


def column_like(column: Any, values: np.ndarray, same_rows: bool) -> Any:
    """Floats or objects as a column of that library and name, and of that dtype if they suit it."""
    library = library_of(column)
    is_numeric = values.dtype != object
    if is_numeric:
        values = values.astype(_number_type(column, values))
    if library == "numpy":
        keeps = is_numeric or column.dtype == object
        return values if keeps else np.array(values.tolist())
    module = sys.modules[library]
    if library == "pandas":
        made = module.Series(values, column.index if same_rows else None, name=column.name)
        return _in_pandas_type(made, column.dtype, is_numeric)
    cells = values if is_numeric else [_item(cell) for cell in values]

    def build(dtype: Any) -> Any:
        if library == "polars":
            return module.Series(column.name, cells, dtype)
        made = module.array(cells, dtype)
        return module.chunked_array([made]) if hasattr(column, "chunks") else made

    if not is_numeric:
        with suppress(Exception):  # each library has its own errors for a level that its type lacks
            return build(column.dtype if library == "polars" else column.type)
    return build(None)


def as_records(table: dict[Any, np.ndarray]) -> list[dict]:
    return [
        dict(zip(table, map(_item, row), strict=True)) for row in zip(*table.values(), strict=True)
    ]


def as_structured(table: dict[str, np.ndarray]) -> np.ndarray:
    columns: Sequence[np.ndarray] = list(table.values())
    made = np.empty(len(columns[0]), [(name, column.dtype) for name, column in table.items()])
    for name, column in table.items():
        made[name] = column
    return made


def _collected(data: Any) -> Any:
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    elif not isinstance(frame, nw.DataFrame | nw.Series):
        frame = nw.from_arrow(data, backend="pyarrow")
    native = frame.to_native()
    return native.clone() if library_of(native) == "polars" else native


def _is_column(table: Any) -> bool:
    return table.ndim == 1 if isinstance(table, np.ndarray) else not hasattr(table, "columns")


def _is_number_or_none(cell: Any) -> bool:
    return cell is None or (isinstance(cell, numbers.Real) and not isinstance(cell, bool))


def _item(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.generic) and cell.dtype.kind not in "mM" else cell


def _number_type(column: Any, values: np.ndarray) -> np.dtype:
    """The column's type of float or integer, unless it cannot hold the values."""
    name = str(getattr(column, "dtype", None) or column.type).lower().removesuffix("[pyarrow]")
    name = "float32" if name == "float" else name  # as Arrow calls it
    with np.errstate(all="ignore"):
        if name == "float32" and np.isfinite(values.astype(name)).all():
            return np.dtype(name)
        if name.removeprefix("u") in ("int8", "int16", "int32", "int64"):
            for dtype in name, "int64":
                if (values.astype(dtype) == values).all():
                    return np.dtype(dtype)
    return np.dtype(float)


def _in_pandas_type(made: Any, dtype: Any, is_numeric: bool) -> Any:
    if is_numeric:
        if isinstance(dtype, np.dtype) or dtype.kind not in "iuf":
            return made
        if str(dtype).endswith("[pyarrow]"):
            return made.astype(f"{made.dtype}[pyarrow]")
        return made.astype(str(made.dtype).title().replace("Uint", "UInt"))
    if not hasattr(dtype, "categories") or made.isin(dtype.categories).all():
        with suppress(NotImplementedError, TypeError, ValueError):
            if (as_objects(typed := made.astype(dtype)) == made).all():
                return typed
    return made.infer_objects()
