"""A file as a DataFrame, for Python."""

import os
import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pkjax.data.columns.guessing import rough_kind
from pkjax.data.columns.kind import Kind
from pkjax.data.io.options import ReadOptions
from pkjax.data.io.reading import read_file, table_of
from pkjax.data.table import Table

if TYPE_CHECKING:
    import pandas as pd

_FLAG = re.compile(
    r"(?<![\w-])--(encoding|delimiter|decimal|sheet|member|header|skip-lines|na)\b ?"
)


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    header: int | None = None,
    no_header: bool = False,
    skip_lines: int | str | Iterable[int] = (),
    na: Any = (),
) -> "pd.DataFrame":
    """Read a file as `pkjax fit` does: text, a workbook, ARFF, Stata, SAS transport or Parquet.

    Each guess that is in doubt, and each line passed over, is told in a warning.

    Args:
        path: the file, which may be compressed.
        delimiter: "comma", "semicolon", "tab", "pipe", "space", "none", or one character.
        decimal: the decimal mark, "point" or "comma".
        encoding: the text's encoding, such as "cp1250".
        sheet: a workbook's sheet, by name or by position from 1.
        member: the file to read from a zip archive.
        header: the line that names the columns, counted from 1.
        no_header: whether the first line is data.
        skip_lines: lines to pass over, as numbers from 1 or as text such as "1-3,20".
        na: one or more further spellings of a missing cell.

    Returns:
        A DataFrame with a row for each of the table's, and the warnings in `attrs["notes"]`.
        Identifiers keep their text, and so does a column of numbers with a cell that is none.

    Raises:
        ValueError: if the file is damaged, ambiguous or too large, or for a bad argument.
        OSError: if it cannot be opened.

    Examples:
        >>> import pathlib, tempfile, pkjax as pk
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder, "birds.csv")).write_text("mass;wing\\n1,5;20\\n")
        ...     pk.read_table(path).to_dict("list")
        {'mass': [1.5], 'wing': [20]}
    """
    import pandas as pd

    try:
        reading = delimiter, decimal, encoding, sheet, member, header, no_header, skip_lines, na
        file = read_file(os.fspath(path), ReadOptions.checked(*reading))
        table = table_of(file.columns)
        columns = {own.name: _cells(table, j) for j, own in enumerate(file.columns)}
    except ValueError as error:
        raise ValueError(_in_arguments(str(error))) from None
    lines = np.union1d(file.lines, file.empty_lines).astype(int)
    frame = pd.DataFrame(columns, file.lines).reindex(lines).reset_index(drop=True)
    frame.attrs["notes"] = [*map(_in_arguments, file.notes)]
    for note in frame.attrs["notes"]:
        warnings.warn(note, stacklevel=2)
    return frame


def _cells(table: Table, j: int) -> Any:
    import pandas as pd

    column, cells = table.written[j], table.cells[j]  # type: ignore[index]
    if column.is_nominal:
        return pd.Categorical(cells)
    if not column.holds_numbers or cells.dtype == object:
        return cells
    is_spelt = abs(cells) >= 2**53
    if rough_kind(table, j).kind == Kind.IDENTIFIER:
        is_spelt |= [re.match(r"0\d", text) is not None for text in column.numbers.cells]
        if is_spelt.any():
            return np.where(np.isnan(cells), np.array(None), np.array(column.numbers.cells, object))
    values = column.values()  # which refuses an ambiguous mark
    return values.astype(np.int64) if not (is_spelt.any() or (values % 1 != 0).any()) else values


def _in_arguments(message: str) -> str:
    def argument(flag: re.Match[str]) -> str:
        return f"{flag[1].replace('-', '_')}={' ' * flag[0].endswith(' ')}"

    message = _FLAG.sub(argument, message.replace("--no-header", "no_header=True"))
    return re.sub(r"(\w=) (?=[\d'\"]|comma|point|none)", r"\1", message)
