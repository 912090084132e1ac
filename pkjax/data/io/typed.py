"""Stata, SAS transport and Parquet files, whose columns come with names and types."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from pkjax._wording import listed, quoted
from pkjax.data.io.cells import StoredNumber, printable
from pkjax.data.io.formats import Format, damaged
from pkjax.data.io.layout import FileLayout
from pkjax.data.io.limits import LIMITS, TooLarge, check_extent, check_size
from pkjax.data.io.options import ReadOptions

_CARD = 80  # a SAS transport file is padded to a multiple of this
_SAS_MEMBER = b"HEADER RECORD*******MEMBER  HEADER RECORD"


def read_typed(data: bytes, found: Format, options: ReadOptions, notes: list[str]) -> FileLayout:
    """The table as text, so that it gets the checks of any other. Its lines are its rows."""
    frame = READERS[found](data, options, notes)
    lines = np.arange(len(frame)) + 1
    kept = ~np.isin(lines, list(options.skip_lines))
    if not kept.any() or not frame.shape[1]:
        raise ValueError("The input has no rows of data.")
    columns, characters = [], 0
    for _, column in frame.items():
        columns.append(_as_text(column)[kept])
        characters += sum(map(len, columns[-1]))  # one long text may be stored once for every row
        check_size("bytes unpacked", characters)
    nominal = frozenset(frame.attrs.get("nominal", ()))
    return FileLayout(
        [printable(str(name)) for name in frame], columns, lines[kept], nominal=nominal
    )


def _as_text(column: Any) -> np.ndarray:
    if column.dtype == "category":
        levels = _as_text(column.cat.categories.to_series())
        return np.append(levels, "")[column.cat.codes.to_numpy()]
    present = column.notna().to_numpy()
    values, cells = column[present], np.full(len(column), "", object)
    if column.dtype.kind == "f":  # each in the fewest digits that its own precision needs
        texts = map(str, values.to_numpy())
        cells[present] = np.array([StoredNumber(t.removesuffix(".0")) for t in texts], object)
    else:
        cells[present] = np.array([_cell_text(cell) for cell in values.tolist()], object)
    return cells


def _cell_text(cell: object) -> str:
    if hasattr(cell, "as_tuple"):  # a Decimal
        return StoredNumber(cell)
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return text.replace("\0", "")


@contextmanager
def _library_reading(found: Format, package: str, extra: str) -> Iterator[None]:
    """On a damaged file a library may raise anything."""
    if find_spec(package) is None:
        raise ValueError(
            f"The input is {found}, which needs {package}. Run pip install 'pkjax[{extra}]'."
        )
    try:
        yield
    except TooLarge:
        raise
    except Exception as error:
        raise damaged(f"{found} file", error) from None


def _by_readstat(found: Format, reader: str, data: bytes, options: ReadOptions) -> tuple:
    with _library_reading(found, "pyreadstat", "stat"):
        read = partial(getattr(import_module("pyreadstat"), reader), encoding=options.encoding)
        width = read(io.BytesIO(data), metadataonly=True)[1].number_columns
        check_size("columns", width)
        most = min(LIMITS["rows"], LIMITS["cells"] // max(width, 1)) + 1
        frame, about = read(io.BytesIO(data), row_limit=min(most, len(data)))
    check_extent(len(frame), width)
    return frame, about


def _stata(data: bytes, options: ReadOptions, notes: list[str]) -> Any:
    frame, about = _by_readstat(Format.STATA, "read_dta", data, options)
    for name, labels in about.variable_value_labels.items():
        frame[name] = _with_labels(frame[name], labels, notes)
    frame.attrs["nominal"] = np.flatnonzero(frame.dtypes == "category").tolist()
    return frame


def _with_labels(column: Any, labels: dict[int, str], notes: list[str]) -> Any:
    """Categories if every value has a label. An age with a label for 99 alone stays a number."""
    values = column.dropna().unique().tolist()
    used = {value: labels[value] for value in sorted(values) if value in labels}
    if len(used) == len(values):
        return column.map(used).astype("category")
    if used:
        found = listed([f"{value:.15g} is {quoted(label)}" for value, label in used.items()], 5)
        notes.append(
            f"Column {quoted(column.name)} was read as numbers, as only some have labels: "
            f"{found}. If one means missing, give it to --na."
        )
    return column


def _sas(data: bytes, options: ReadOptions, notes: list[str]) -> Any:
    if (second := data.find(_SAS_MEMBER, data.find(_SAS_MEMBER) + 1)) > 0:
        data = data[:second]
        notes.append("Read the first of the file's data sets. Save any other on its own.")
    if len(data) % _CARD:  # the format has no count of rows, by which the library could tell
        raise damaged(f"{Format.SAS} file", EOFError("its last record is short"))
    return _by_readstat(Format.SAS, "read_xport", data, options)[0]


def _parquet(data: bytes, options: ReadOptions, notes: list[str]) -> Any:
    with _library_reading(Format.PARQUET, "pyarrow", "parquet"):
        import pyarrow as pa
        import pyarrow.parquet as pq

        about = pq.read_metadata(pa.BufferReader(data))
        check_extent(about.num_rows, about.num_columns)
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        parts = [group.column(place) for group in groups for place in range(about.num_columns)]
        check_size("bytes unpacked", sum(part.total_uncompressed_size for part in parts))
        check_size("cells", sum(part.num_values for part in parts))
        # As dictionaries, so that a text that every row repeats is held once.
        texts = {part.path_in_schema for part in parts if part.physical_type == "BYTE_ARRAY"}
        table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=list(texts)).read()
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
        declared = [pa.types.is_dictionary(kind) for kind in about.schema.to_arrow_schema().types]
    # An index that pandas saved with no name is a column of row names.
    names = [re.sub(r"^__index_level_\d+__$", "", name) for name in frame]
    order = sorted(range(len(names)), key=lambda place: bool(names[place]))
    frame = frame.set_axis(names, axis=1).iloc[:, order]
    frame.attrs["nominal"] = [new for new, old in enumerate(order) if declared[old]]
    return frame


# Each gives a DataFrame, with the places of any declared categories in attrs["nominal"].
READERS: dict[Format, Callable[[bytes, ReadOptions, list[str]], Any]] = {
    Format.STATA: _stata,
    Format.SAS: _sas,
    Format.PARQUET: _parquet,
}
