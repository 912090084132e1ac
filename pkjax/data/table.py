"""Users' data as named columns, so that a bad cell can be named."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self

import numpy as np

from pkjax.data.frames import Labelled, as_objects, as_plain
from pkjax.data.marks import MISSING_NUMBER_MARKS, MOST_CODES, holds_numbers


class Position(str):
    """The name of a column that had none, such as "x2", which picks it from a wider array again."""

    __slots__ = ()


@dataclass(frozen=True)
class Table:
    """Columns of equal length, each of any type.

    Attributes:
        cells: one array for each column.
        names: the columns' names, where the data had any.
        places: where each column stood in the user's data, if those had a second axis.
        flat: the data were one column, with no second axis.
        index: the row labels of a pandas object.
        categories: for each column, the levels that its type declares, or `None`.
        origin: the user's data themselves, with all of their columns.
        written: for a file, each column as it stands there, by which a fault names its line.
    """

    cells: tuple[np.ndarray, ...]
    names: tuple[str, ...] | None
    places: tuple[int | None, ...]
    flat: bool
    index: Any
    categories: tuple[tuple | None, ...]
    origin: Any = field(repr=False)
    written: tuple[Any, ...] | None = field(default=None, repr=False)

    @property
    def width(self) -> int:
        return len(self.cells)

    @property
    def has_gaps(self) -> bool:
        return any(self.absent(j, allowed=True).any() for j in range(self.width))

    def take(self, columns: Sequence[int], flat: bool = False) -> Self:
        def some(values: tuple) -> tuple:
            return tuple(values[j] for j in columns)

        return replace(
            self,
            cells=some(self.cells),
            names=self.names and some(self.names),
            places=some(self.places),
            flat=flat,
            categories=some(self.categories),
            written=self.written and some(self.written),
        )

    def with_rows(self, rows: np.ndarray) -> Self:
        return replace(self, cells=tuple(own[rows] for own in self.cells), index=None, written=None)

    def with_cells(self, columns: Mapping[int, np.ndarray]) -> Self:
        return replace(self, cells=tuple(columns.get(j, own) for j, own in enumerate(self.cells)))

    def find(self, column: str | int) -> int:
        """The position of a column that is given by name or by position."""
        return find_column(column, self.names, self.width)

    def select(self, names: tuple[str, ...] | None) -> Self:
        """The columns called `names`. Data without names are taken in the order given."""
        if names and self.names is None and all(isinstance(name, Position) for name in names):
            places = [int(name[1:]) for name in names]
            if self.width > max(len(names), *places):
                return replace(self.take(places), names=names)
        if names is None or self.names in (None, names) or self.flat:
            return self
        return self.take([self.find(name) for name in names])

    def title(self, column: int) -> str:
        if self.names:
            return f"column {self.names[column]!r}"
        return "the column" if self.places[column] is None else f"column {self.places[column]}"

    def refuse(self, column: int, bad: np.ndarray, fault: str) -> NoReturn:
        """Raise an error that names the first of a column's `bad` cells."""
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        place = f"row {row} (counting from 0)"
        if self.index is not None and str(self.index[row]) != str(row):
            place = f"row {row} (counting from 0; its index is {self.index[row]})"
        if self.names or self.places[column] is not None:
            place += f", {self.title(column)},"
        value = self.cells[column][row]
        shown = repr(value.item() if isinstance(value, np.generic) else value)[:60]
        tally = f" The column has {others} more like it." if others else ""
        raise ValueError(f"The value {shown} in {place} {fault}{tally}")

    def absent(self, column: int, allowed: bool, levels: Collection | None = None) -> np.ndarray:
        """Which of a column's cells are missing. Any is an error unless `allowed`.

        Among numbers, so is a mark such as '?' or 'NA', unless it is one of `levels`. Those are
        a family's categories: empty if it takes numbers, and `None` while no family is chosen.
        """
        cells = self.cells[column]
        if cells.dtype.kind == "O":
            absent = np.fromiter(map(_is_missing, cells), bool, len(cells))
            if not self.categories[column]:
                absent[~absent] = _marked_missing(cells[~absent], levels)
        else:
            absent = cells != cells
        if absent.any() and not allowed:
            self.refuse(
                column,
                absent,
                "is missing (NaN). Drop or fill the row, or pass missing='integrate' to the "
                "family, which any but a regression or a Custom one takes.",
            )
        return absent

    def rough_numbers(self, column: int) -> np.ndarray:
        """A column in float64, with NaN for every cell that is no number."""
        return _rough_numbers(self.cells[column])

    def numbers(self, allow_missing: bool = False) -> np.ndarray:
        """The table in float64, with NaN for a missing cell."""
        return self.stack([self._column_numbers(j, allow_missing) for j in range(self.width)])

    def stack(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """One array of the table's shape, from one array for each column."""
        return columns[0] if self.flat else np.stack(columns, axis=1)

    def _column_numbers(self, column: int, allow_missing: bool) -> np.ndarray:
        if self.written:
            values = self.written[column].values()
            return self.rough_numbers(column) if self.written[column].signs else values
        absent = self.absent(column, allow_missing, levels=())
        values = self.rough_numbers(column)
        if (bad := np.isnan(values) & ~absent).any():
            self.refuse(column, bad, f"is not a real number. {self._cure(column, bad, absent)}")
        if (bad := np.isinf(values)).any():
            self.refuse(column, bad, "is infinite. Drop the row, or correct it.")
        return values

    def _cure(self, column: int, bad: np.ndarray, absent: np.ndarray) -> str:
        cells = self.cells[column]
        if is_time(cells[bad.argmax()]):
            return (
                "Leave dates and times out, or turn them into numbers, as in "
                "(dates - dates.min()).dt.days."
            )
        if bad.sum() < (~bad & ~absent).sum():
            return "Mend it, or put None there if it is missing. Categories need Categorical."
        return "Categories need Categorical or Product."


def as_table(data: Any) -> Table:
    """A list, an array, a dict of columns, or any library's Series or DataFrame, as a `Table`."""
    if isinstance(data, Table):
        return data
    origin, data, flat, names = data, as_plain(data), False, None
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        pairs = list(data.items())
        sources = [as_plain(column) for _, column in pairs]
        names = as_names([name for name, _ in pairs])
        cells = [_as_cells(column) for column in sources]
        if not any(column.ndim for column in cells):  # one row, as a dict of scalars
            cells = [column[None] for column in cells]
    else:
        array = _as_cells(data)
        if array.ndim not in (1, 2):
            raise ValueError(
                f"The data must have shape (rows,) or (rows, columns), not {array.shape}."
            )
        flat = array.ndim == 1
        cells = [array] if flat else list(array.T)
        sources = [data] * len(cells)
        names = as_names(getattr(data, "name", None)) if flat else None
    if any(column.ndim != 1 or column.shape != cells[0].shape for column in cells):
        raise ValueError(
            "Every column must have the same shape, (rows,). Give each a list of one length, or "
            "for a single row, give each one value."
        )
    if not cells or not len(cells[0]):
        raise ValueError("The data are empty: they need at least one row and one column.")
    index = data.index if hasattr(data, "iloc") else None
    categories = tuple(_declared_levels(source) for source in sources)
    places = (None,) if flat else tuple(range(len(cells)))
    return Table(tuple(cells), names, places, flat, index, categories, origin)


def read_for_defaults(data: Any, options: dict[str, Any]) -> Table:
    """The table that `from_data` looks at: all of the data, or the `columns` that are asked for."""
    return as_table(data).select(as_names(options.get("columns")))


def as_names(names: Any) -> tuple[str, ...] | None:
    """Column names as a tuple of strings, which a static field can hold."""
    if names is None:
        return None
    listed = [names] if isinstance(names, str) or np.isscalar(names) else names
    return tuple(name if isinstance(name, Position) else str(name) for name in listed)


def find_column(column: str | int, names: tuple[str, ...] | None, width: int) -> int:
    """The position of a column that is given by name or by position."""
    if isinstance(column, int | np.integer):
        if not -width <= column < width:
            raise ValueError(f"There is no column {column} among {width} columns.")
        return int(column) % width
    if names is None or column not in names:
        known = f"the columns are {list(names)}" if names else "the columns have no names"
        raise ValueError(f"There is no column {column!r}: {known}.")
    if names.count(column) > 1:
        raise ValueError(f"Several columns are called {column!r}. Rename them.")
    return names.index(column)


def check_order(rows: Any, entries: Any, argument: str) -> None:
    """Entries go with rows by position, so a pandas index in another order is surely a slip."""
    if rows is None or entries is None or rows.equals(entries) or set(rows) != set(entries):
        return
    row = int(np.argmax(np.asarray(rows) != np.asarray(entries)))
    raise ValueError(
        f"{argument} has the data's index in another order, from row {row} on. Reorder it with "
        ".loc[data.index], or pass its .to_numpy() to go by position."
    )


def is_time(cell: Any) -> bool:
    """Whether a cell is a date, a time of day or a length of time."""
    kinds = np.datetime64 | np.timedelta64 | datetime.date | datetime.time | datetime.timedelta
    return isinstance(cell, kinds) or hasattr(cell, "to_timestamp")  # the last is pandas' Period


def _as_cells(data: Any) -> np.ndarray:
    if isinstance(data, Labelled):
        return _as_cells(data.cells)
    if hasattr(data, "isna") and not (isinstance(data.dtype, np.dtype) and data.dtype != object):
        # Only pandas knows all of its marks for a missing cell.
        return np.where(np.asarray(data.isna()), np.array(None), as_objects(data))
    if np.ma.isMaskedArray(data):
        return np.where(np.ma.getmaskarray(data), np.array(None), data.data.astype(object))
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError("The data have no one shape: their rows differ in length.") from None
    # NumPy turns the numbers of a mixed list into text.
    return np.asarray(data, object) if array.dtype.kind in "UST" else array


def _declared_levels(source: Any) -> tuple | None:
    if isinstance(source, Labelled):
        return source.levels
    levels = getattr(getattr(source, "dtype", None), "categories", None)
    return None if levels is None else tuple(levels)


def _is_missing(cell: Any) -> bool:
    try:
        return cell is None or bool(cell != cell)
    except TypeError:  # pandas' NA has no truth value
        return True
    except ValueError:  # an array in one cell
        return False


def _marked_missing(cells: np.ndarray, levels: Collection | None) -> np.ndarray:
    """Which cells are marks such as '?', if the others are numbers. Among words they are words."""
    texts = {cell for cell in cells if isinstance(cell, str)}.difference(levels or ())
    marks = {text for text in texts if text.strip().casefold() in MISSING_NUMBER_MARKS}
    if 0 < len(texts - marks) <= MOST_CODES and all(map(str.isdecimal, texts - marks)):
        marks -= {"none"}  # an answer beside '1' and '2'
    if not marks or any(isinstance(level, str) and _is_word(level) for level in levels or ()):
        return np.zeros(len(cells), bool)
    marked = np.fromiter((isinstance(c, str) and c in marks for c in cells), bool, len(cells))
    others = cells[~marked]
    if not len(others):  # as in a single new row, where only the family can tell
        return marked & (levels is not None)
    strays = int(np.isnan(_rough_numbers(others)).sum())
    return marked & holds_numbers(len(others) - strays, strays, map(str, others))


def _is_word(text: str) -> bool:
    return bool(np.isnan(_number_or_nan(text)))


def _rough_numbers(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        return cells.astype(np.float64)
    return np.fromiter(map(_number_or_nan, cells), np.float64, len(cells))


def _number_or_nan(cell: Any) -> float:
    if isinstance(cell, np.datetime64 | np.timedelta64 | np.complexfloating):
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan
