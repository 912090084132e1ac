"""Stata, SAS transport and Parquet files, whose columns come with names and types."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pkjax._wording import listed, quoted
from pkjax.cli.table.cells import StoredNumber, printable
from pkjax.cli.table.formats import Format, damaged
from pkjax.cli.table.layout import FileLayout
from pkjax.cli.table.limits import LIMITS, TooLarge, check_extent, check_size
from pkjax.cli.table.options import ReadOptions

_CARD = 80  # a SAS transport file is padded with spaces to a multiple of this
_SAS_MEMBER = b"HEADER RECORD*******MEMBER  HEADER RECORD"
_SAS_TIME = re.compile(rb"DATETIME|[EB]8601DT")
_SAS_DATE = re.compile(rb"DATE|YYMM|MMDDYY|DDMMYY|MONYY|WORDDATE|WEEKDATE|[EB]8601DA")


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
def _library_reading(found: Format, notes: list[str]) -> Iterator[None]:
    """A library's warnings become notes. On a damaged file it may raise anything."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UnicodeWarning)
        try:
            yield
        except TooLarge:
            raise
        except Exception as error:
            raise damaged(f"{found} file", error) from None
    if any(issubclass(warning.category, UnicodeWarning) for warning in raised):
        notes.append("Some text is not UTF-8, so it was read as Latin-1.")


def _stata(data: bytes, options: ReadOptions, notes: list[str]) -> Any:
    import pandas as pd

    with _library_reading(Format.STATA, notes):
        with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
            width = len(reader.variable_labels())
            check_size("columns", width)
            try:
                frame = reader.read(min(LIMITS["rows"], LIMITS["cells"] // max(width, 1)) + 1)
            except StopIteration:
                return pd.DataFrame()
            check_extent(len(frame), width)
            labels = reader.value_labels()
            # pandas has no public record of which labels belong to which column.
            sets = getattr(reader, "_lbllist", frame.columns)
        for name, labelled_by in zip(list(frame), sets, strict=True):
            if labelled_by in labels:
                frame[name] = _with_labels(frame[name], labels[labelled_by], notes)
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
    import pandas as pd

    if (second := data.find(_SAS_MEMBER, data.find(_SAS_MEMBER) + 1)) > 0:
        data = data[:second]
        notes.append("Read the first of the file's data sets. Save any other on its own.")
    with _library_reading(Format.SAS, notes):
        if len(data) % _CARD:
            raise EOFError("its last record is short")
        source = io.BytesIO(data)
        with pd.read_sas(source, format="xport", iterator=True, encoding=None) as reader:
            # pandas takes blank text in the last rows for padding, and would lose those rows.
            used = max(len(data.rstrip(b" ")), len(data) - _CARD + 1) - reader.record_start
            reader.nobs = max(-(-used // reader.record_length), 0)
            check_extent(reader.nobs, len(reader.columns))
            if not reader.nobs:
                return pd.DataFrame()
            frame, fields = reader.read(), reader.fields
        for name, field in zip(list(frame), fields, strict=True):
            if field["ntype"] == "numeric":
                frame[name] = _sas_numbers(frame[name], field["nform"].upper())
    texts = [name for name in frame if frame[name].dtype == object]
    return frame.assign(**{name: _decoded(frame[name], options, notes) for name in texts})


def _sas_numbers(column: Any, display: bytes) -> Any:
    import pandas as pd

    column = column.mask(column.abs() == 16.0**-65, 0.0)  # what pandas makes of a zero
    if _SAS_DATE.match(display) or _SAS_TIME.match(display):
        unit = "s" if _SAS_TIME.match(display) else "D"
        return pd.to_datetime(column, unit=unit, origin="1960-01-01")
    return column


def _decoded(column: Any, options: ReadOptions, notes: list[str]) -> list[str]:
    """A transport file does not say how its text is encoded."""
    try:
        return [cell.decode(options.encoding or "utf-8") for cell in column]
    except (UnicodeDecodeError, LookupError):
        if options.encoding:
            raise ValueError(
                f"Column {quoted(column.name)} is not {options.encoding}. Give another --encoding."
            ) from None
    notes.append(
        f"Column {quoted(column.name)} is not UTF-8, so it was read as cp1252. "
        "If letters look wrong, give --encoding."
    )
    return [cell.decode("cp1252", errors="replace") for cell in column]


def _parquet(data: bytes, options: ReadOptions, notes: list[str]) -> Any:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise ValueError(
            "The input is Parquet, which needs pyarrow. Run pip install 'pkjax[parquet]'."
        ) from None
    with _library_reading(Format.PARQUET, notes):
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
