"""What each column of a table holds, and which are fit to be clustered."""

import re
from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from pkjax._advice import Advice
from pkjax.data.censoring import with_limits_encoded
from pkjax.data.columns.codes import describe_codes, is_code, missing_codes
from pkjax.data.columns.identifiers import Guess, kind_of_numbers, kind_of_words
from pkjax.data.columns.kind import Kind, Numbers
from pkjax.data.columns.numbers import guess_numbers, is_joint
from pkjax.data.columns.redundancy import redundant
from pkjax.data.copies import originals
from pkjax.data.marks import MISSING_MARKS, MOST_CODES, holds_numbers
from pkjax.data.table import Table, is_time
from pkjax.data.weights import SEEN_COPIES, shuffled, stand_ins

MOST_COLUMNS = 50_000

_DRESSED_NUMBER = re.compile(r"[-+(]?[$€£¥]? ?\d[\d.,' ]*( ?[%$€£]| [^\W\d]{1,4})?\)?")
# Whole numbers that run higher than this are more often measurements than Poisson counts.
_LARGEST_POISSON_COUNT = 30
_FEW_VALUES = 3  # of a column that is a category even in a wide table


class Doubt(NamedTuple):
    """A guess that may be wrong, which Python and the command each word with their own cure.

    Attributes:
        said: what was assumed, worded to follow the column's name.
        about: whether the column was left out or fitted, or which cells may be missing ones.
    """

    column: int
    said: str
    about: Literal["left out", "fitted", "codes", "mark"]
    codes: Any = ()


class Described(NamedTuple):
    """A table's columns, each by its position.

    Attributes:
        kinds: what each column that is to be fitted holds.
        left_out: the reason for each other one.
    """

    kinds: dict[int, Numbers]
    left_out: dict[int, str]
    doubts: list[Doubt]


def describe(
    table: Table,
    given: Mapping[int, Kind] = {},
    keep: Collection[int] = (),
    weights: np.ndarray | None = None,
    for_numbers: Kind | None = None,
) -> Described:
    """Guess each column's kind, unless it is `given`, or is `for_numbers`.

    No column that is given or in `keep` is left out. With `weights`, the guess rests on the rows'
    copies, since a histogram's bins would pass for row numbers.
    """
    rows: Any = np.s_[:] if weights is None else shuffled(stand_ins(weights, SEEN_COPIES, least=1))
    if table.width > MOST_COLUMNS:
        raise ValueError(
            f"The table has {table.width:,} columns, and the limit is {MOST_COLUMNS:,}. Keep those "
            "that vary most, or reduce them first, as by a truncated SVD."
        )
    asked, (table, limits) = {*given, *keep}, with_limits_encoded(table)
    names = {} if weights is None else _row_names(table, asked)
    found, cells, numeric = Described({}, {}, []), {}, {}
    for j in range(table.width):
        kind, doubt = (names[j], "") if j in names else rough_kind(table, j, rows)
        # A table's only column is what the user wants clustered, however it counts up.
        is_lone = table.width == 1 and kind == Kind.IDENTIFIER and _holds_numbers(table, j)
        if not (kind.can_be_fitted or j in asked or is_lone):
            found.left_out[j] = kind.value
            found.doubts.extend([Doubt(j, doubt, "left out")] * bool(doubt))
            continue
        if doubt and kind.can_be_fitted and j not in given:
            found.doubts.append(Doubt(j, doubt, "fitted"))
        own = given.get(j) or (for_numbers if _holds_numbers(table, j) else None)
        asked |= {j} if own else set()
        if own == Kind.CATEGORY or (own is None and _holds_categories(table, j, kind)):
            found.kinds[j], cells[j] = Numbers(Kind.CATEGORY), codes_of(table, j)[rows]
            found.doubts.extend(_marks_among_words(table, j))
        else:
            cells[j], numeric[j] = table.take([j], flat=True).numbers(allow_missing=True)[rows], own
    # Copied rows would pass for point masses.
    if (
        weights is None
        and cells
        and (first := originals(np.stack([*cells.values()], 1))) is not None
    ):
        rows = np.unique(first)
        cells = {j: values[rows] for j, values in cells.items()}
    is_wide = not is_joint(len(table.cells[0]), len(numeric))
    are_counts = is_wide and _are_counts([cells[j] for j in numeric])
    fill = _fill_rows([cells[j] for j in numeric])
    for j, own in numeric.items():
        values = np.where(fill | np.isin(cells[j], [*dict(limits.get(j, ()))]), np.nan, cells[j])
        name = table.names[j] if table.names else None
        # A wide table's numbers are all projected.
        if is_wide and not own and (are_counts or len(np.unique(values)) > _FEW_VALUES):
            masses = (*missing_codes(values[~np.isnan(values)]),)
            found.kinds[j] = Numbers(Kind.MEASUREMENT, masses=masses)
        else:
            found.kinds[j] = guess_numbers(name, values, own)
        if j in limits and found.kinds[j].kind in (Kind.CATEGORY, Kind.RATING) and not own:
            found.kinds[j] = guess_numbers(name, values, Kind.MEASUREMENT)
        if codes := missing_codes(values[~np.isnan(values)]):
            found.doubts.append(Doubt(j, describe_codes(codes), "codes", codes))
        if found.kinds[j].kind == Kind.CATEGORY:
            cells[j] = codes_of(table, j)[rows]
    titles = {j: table.title(j) for j in cells}
    for j, why in redundant(dict(sorted(cells.items())), found.kinds, titles, asked).items():
        found.left_out[j] = why
        del found.kinds[j]
    doubts = sorted(found.doubts, key=lambda doubt: doubt.column)
    return Described(dict(sorted(found.kinds.items())), found.left_out, doubts)


def _are_counts(columns: list[np.ndarray]) -> bool:
    """As of genes, words or purchases, where a column with few values is a rare thing's count."""
    some = columns[:: -(-len(columns) // 200)]
    from_zero = [np.nanmin(own) == 0 and not np.nansum(own % 1) for own in some]
    varied = [len(np.unique(own)) > _FEW_VALUES for own in some]
    return bool(np.mean(from_zero) > 0.5 and np.mean(np.logical_and(from_zero, varied)) > 0.1)


def _fill_rows(columns: list[np.ndarray]) -> Any:
    """A lone row with one code in every column, which is an outlier and no point mass."""
    if len(columns) < 2:
        return False
    filled = is_code(columns[0]) & np.all([values == columns[0] for values in columns[1:]], 0)
    return filled if filled.sum() == 1 and abs(columns[0][filled][0]) > 100 else False


def rough_kind(table: Table, column: int, rows: Any = np.s_[:]) -> Guess:
    """A column's kind, with "measurement" for numbers of any sort."""
    present = ~table.absent(column, allowed=True)[rows]
    cells, written = table.cells[column][rows][present], table.written and table.written[column]
    name = written.heading if written else table.names[column] if table.names else None
    if name is not None and name.isdecimal():  # pandas' numbering of columns with no names
        name = None
    if not len(cells):
        return Guess(Kind.EMPTY)
    if is_time(cells[0]):
        return Guess(Kind.DATE)
    if not _holds_numbers(table, column):
        return _guess_of_words(name, _texts(cells), bool(table.categories[column]))
    values = table.rough_numbers(column)[rows][present]
    finite = values[np.isfinite(values)]
    if len(finite) < len(values) and len(np.unique(finite)) < 2:
        return Guess(Kind.MEASUREMENT)  # whose faults will be named
    if written:
        return kind_of_numbers(name, finite, written.numbers.cells, bool(written.numbers.unit))
    return kind_of_numbers(name, finite, () if cells.dtype.kind == "f" else _texts(cells[:1000]))


def plain_kind(table: Table, column: int) -> Kind:
    """A category, a Poisson count or a measurement, for a model with no latent cells."""
    if _holds_labels(table, column):
        return Kind.CATEGORY
    values = table.take([column], flat=True).numbers(allow_missing=True)
    values = np.unique(values[~np.isnan(values)])
    if not len(values) or (values % 1).any():
        return Kind.MEASUREMENT
    if np.isin(values, (0, 1)).all():
        return Kind.CATEGORY
    is_small = 0 <= values[0] <= values[-1] <= _LARGEST_POISSON_COUNT
    return Kind.COUNT if is_small else Kind.MEASUREMENT


def _row_names(table: Table, asked: Collection[int]) -> dict[int, Kind]:
    """The columns that only tell weighted rows apart, which their copies would hide."""
    found = {
        j: kind
        for j, cells in enumerate(table.cells)
        if j not in asked and len(np.unique(cells.astype(str))) == len(cells)
        if not (kind := rough_kind(table, j).kind).can_be_fitted
    }
    return found if len(found) < table.width else {}


def _holds_categories(table: Table, column: int, kind: Kind) -> bool:
    """For a column that must be fitted, whatever it was taken for."""
    if kind.can_be_fitted or _holds_numbers(table, column):
        return kind == Kind.CATEGORY
    if kind not in (Kind.CONSTANT, Kind.EMPTY):
        if np.isfinite(table.rough_numbers(column)).any():
            return False  # perhaps meant as numbers, so the cell that is none will be named
        raise ValueError(
            Advice.of(
                "The {column} holds {kind}, not numbers or a few categories. To fit it anyway, "
                "give it the kind 'category' in `families`.",
                column=table.title(column),
                kind=kind,
            )
        )
    return True


def _holds_labels(table: Table, column: int) -> bool:
    """Whether a column is text or declared categories, and not numbers that became text.

    One '?' makes a reader keep all of a column's numbers as text.
    """
    cells = table.cells[column]
    if table.categories[column] or not any(isinstance(cell, str) for cell in _objects(cells)):
        return bool(table.categories[column])
    present = ~table.absent(column, allowed=True)
    if not _holds_numbers(table, column):
        return bool(present.any())
    if any(isinstance(cell, str) for cell in cells[~present]):
        return False
    texts = set(_texts(cells[present]))
    return len(texts) <= MOST_CODES or all(map(str.isdecimal, texts))


def _holds_numbers(table: Table, column: int) -> bool:
    if table.written:
        return table.written[column].holds_numbers
    present = ~table.absent(column, allowed=True)
    cells = table.cells[column][present]
    if table.categories[column] or all(isinstance(cell, bool | np.bool_) for cell in cells):
        return False
    if cells.dtype.kind in "iufc":
        return True
    strays = int(np.isnan(table.rough_numbers(column)[present]).sum())
    return holds_numbers(len(cells) - strays, strays, map(str, cells))


def _guess_of_words(name: str | None, texts: list[str], is_declared: bool) -> Guess:
    guess, levels = kind_of_words(name, texts), set(texts)
    if guess.kind not in (Kind.IDENTIFIER, Kind.TEXT) or guess.doubt or is_declared:
        return guess
    if sum(bool(_DRESSED_NUMBER.fullmatch(text)) for text in levels) > len(levels) / 2:
        doubt = "has numbers with units or other marks, which must be taken off first"
        return Guess(Kind.TEXT, doubt)
    return guess


def _marks_among_words(table: Table, column: int) -> list[Doubt]:
    cells = table.cells[column][~table.absent(column, allowed=True)]
    texts = {cell for cell in _objects(cells) if isinstance(cell, str)}
    marks = sorted(text for text in texts if text.strip().casefold() in MISSING_MARKS)
    return [Doubt(column, f"has {mark!r} as a category", "mark") for mark in marks[:1]]


def codes_of(table: Table, column: int) -> np.ndarray:
    codes = np.unique(table.cells[column].astype(str), return_inverse=True)[1]
    return np.where(table.absent(column, allowed=True), np.nan, codes)


def _objects(cells: np.ndarray) -> Collection:
    return cells if cells.dtype.kind == "O" else ()


def _texts(cells: np.ndarray) -> list[str]:
    return [str(cell).strip().replace("\0", "") for cell in cells]
