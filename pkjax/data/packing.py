"""A user's table as bytes, and back again, with no pickle.

The bytes are an .npz archive of numbered arrays, and of a JSON layout that says what they make.
Polars' and Arrow's tables are in Arrow's IPC format. A cell of any rarer type is kept as its text.
"""

import datetime
import decimal
import io
import json
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from pkjax.data.frames import as_objects
from pkjax.data.native import columns_in, library_of

# A datetime is a date too, so it comes first.
_TIMES: dict[str, Any] = {
    "datetime": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
}


def pack(table: Any) -> bytes:
    """A table as `native.snapshot` gives it."""
    arrays: list[np.ndarray] = []
    layout, file = json.dumps(_layout(table, arrays)).encode(), io.BytesIO()
    np.savez(file, *arrays, layout=np.frombuffer(layout, np.uint8))
    return file.getvalue()


def unpack(packed: bytes) -> Any:
    with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        return _built(json.loads(arrays["layout"].tobytes()), arrays)


def _layout(value: Any, arrays: list[np.ndarray]) -> Any:
    library = library_of(value)
    if isinstance(value, dict):
        return {"dict": [[_cell(name), _layout(own, arrays)] for name, own in value.items()]}
    if library == "pandas":
        return _pandas_layout(value, arrays)
    if library != "numpy":
        packed = np.frombuffer(_as_ipc(value, library), np.uint8)
        is_table = hasattr(value, "columns")
        return {"ipc": _layout(packed, arrays), "library": library, "is_table": is_table}
    if value.dtype.kind in "OT":
        return {"cells": [*map(_cell, value.flat)], "shape": value.shape}
    arrays.append(value)
    return {"array": f"arr_{len(arrays) - 1}"}


def _pandas_layout(value: Any, arrays: list[np.ndarray]) -> Any:
    import pandas as pd

    def of(part: Any) -> Any:
        return _layout(part, arrays)

    if isinstance(value, pd.DataFrame):
        columns = [of(column.array) for column in columns_in(value)]
        return {"frame": columns, "index": of(value.index), "names": of(value.columns)}
    if isinstance(value, pd.Series):
        return {"series": of(value.array), "index": of(value.index), "name": _cell(value.name)}
    if isinstance(value, pd.RangeIndex):
        return {"range": [value.start, value.stop, value.step], "name": _cell(value.name)}
    if isinstance(value, pd.MultiIndex):
        return {"levels": [of(value.get_level_values(j)) for j in range(value.nlevels)]}
    if isinstance(value, pd.Index):
        extras = {"name": _cell(value.name), "freq": getattr(value, "freqstr", None)}
        return {"labels": of(value.array), **extras}
    if isinstance(value, pd.Categorical):
        return {"codes": of(value.codes), "of": of(value.categories), "ordered": value.ordered}
    column = pd.Series(value, dtype=object if str(value.dtype) == "object" else None)
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return {"values": of(column.to_numpy()), "dtype": str(column.dtype)}
    cells = as_objects(column)
    if column.dtype != object:
        cells = np.where(column.isna(), np.array(None), cells)
    # pandas has two types that print as "string[pyarrow]", and this one has another name.
    is_text = isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype) == "string[pyarrow]"
    return {"values": of(cells), "dtype": "utf8[pyarrow]" if is_text else str(column.dtype)}


def _built(layout: Any, arrays: Any) -> Any:
    match layout:
        case {"array": name}:
            return arrays[name]
        case {"cells": cells, "shape": shape}:
            return np.fromiter(map(_cell_from, cells), object, len(cells)).reshape(shape)
        case {"dict": pairs}:
            return {_cell_from(name): _built(own, arrays) for name, own in pairs}
        case {"ipc": packed, "library": "polars" | "pyarrow" as library, "is_table": is_table}:
            table = _from_ipc(_built(packed, arrays).tobytes(), library)
            return table if is_table else columns_in(table)[0]
    return _pandas_built(layout, arrays)


def _pandas_built(layout: Any, arrays: Any) -> Any:
    import pandas as pd

    def of(part: Any) -> Any:
        return _built(part, arrays)

    match layout:
        case {"frame": columns, "index": index, "names": names}:
            frame = pd.concat(map(of, columns), axis=1)
            return frame.set_axis(of(index), axis=0).set_axis(of(names), axis=1)
        case {"series": values, "index": index, "name": name}:
            return of(values).set_axis(of(index)).rename(_cell_from(name))
        case {"range": ends, "name": name}:
            return pd.RangeIndex(*ends, name=_cell_from(name))
        case {"levels": levels}:
            return pd.MultiIndex.from_arrays([*map(of, levels)])
        case {"labels": values, "name": name, "freq": freq}:
            column = of(values)
            index = pd.Index(column, column.dtype, name=_cell_from(name))
            if freq and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
                with suppress(ValueError):  # as for a calendar of the user's own
                    index.freq = freq
            return index
        case {"codes": codes, "of": levels, "ordered": ordered}:
            return pd.Series(pd.Categorical.from_codes(of(codes), of(levels), ordered))
        case {"values": values, "dtype": dtype}:
            cells = of(values)
            column = pd.Series(cells, dtype=cells.dtype)
            with suppress(ImportError, NotImplementedError, TypeError, ValueError):
                return column.astype(dtype)
            return column  # of objects, where the type is another package's
    raise ValueError(f"The saved table is damaged, at {str(layout)[:60]}. Save it again.")


def _cell(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, bool | int | float | str | None):
        return value
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [*map(_cell, value)]}
    if isinstance(value, decimal.Decimal):
        return {"decimal": str(value)}
    if type(value).__name__ == "Interval" and library_of(value) == "pandas":
        return {"interval": [_cell(value.left), _cell(value.right), value.closed]}
    for name, kind in _TIMES.items():
        if isinstance(value, kind):
            return {"time": value.isoformat(), "kind": name}
    return str(value)


def _cell_from(data: Any) -> Any:
    match data:
        case {"tuple": items}:
            return tuple(map(_cell_from, items))
        case {"list": items}:
            return [*map(_cell_from, items)]
        case {"decimal": text}:
            return decimal.Decimal(text)
        case {"time": text, "kind": kind}:
            return _TIMES[kind].fromisoformat(text)
        case {"interval": [left, right, closed]}:
            import pandas as pd

            ends = (_cell_from(end) for end in (left, right))
            return pd.Interval(*(pd.Series([end]).iloc[0] for end in ends), closed)
    return data


def _as_ipc(value: Any, library: str) -> bytes:
    module, file, columns = import_module(library), io.BytesIO(), columns_in(value)
    if library == "polars":
        for j, column in enumerate(columns):
            if column.dtype == module.Object:  # which Arrow would hold as addresses
                texts = [None if cell is None else str(cell) for cell in column]
                columns[j] = module.Series(column.name, texts, module.String)
        module.DataFrame(columns).write_ipc_stream(file)
    else:
        table = value if hasattr(value, "columns") else module.table(columns, names=[""])
        with module.ipc.new_stream(file, table.schema) as writer:
            writer.write_table(table)
    return file.getvalue()


def _from_ipc(packed: bytes, library: str) -> Any:
    try:
        module = import_module(library)
    except ImportError:
        raise ImportError(
            f"This posterior was fitted to a table of {library}, and answers with one. Install "
            f"{library}."
        ) from None
    if library == "polars":
        return module.read_ipc_stream(io.BytesIO(packed))
    return module.ipc.open_stream(packed).read_all()
