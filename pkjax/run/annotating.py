"""Reading `groups=`, `known=` and `weights=`, each an array or the name of a column."""

import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from pkjax.components.table import Table, as_table
from pkjax.kinds.weights import as_weights, weight_faults
from pkjax.posterior.annotation import Annotation, Name, as_name

MOST_CLASSES = 1000


def annotate(
    data: Any, groups: Any, known: Any, weights: Any, fitted: Collection[str] = ()
) -> tuple[Any, Annotation | None]:
    """The data without the columns that the three name or are, and what they say of the rows.

    A column that a model has among its `fitted` ones may not be named.
    """
    given = {"groups": groups, "known": known, "weights": weights}
    given = {name: value for name, value in given.items() if value is not None}
    if not given:
        return data, None
    table, columns, taken = as_table(data), {}, set()
    for name, value in given.items():
        columns[name], place = _as_column(table, name, value)
        if place is not None and table.names and table.names[place] in fitted:
            if isinstance(value, str):
                raise ValueError(
                    f"The model fits the column {value!r}, which is also its {name}. Build the "
                    "component from the other columns."
                )
            continue
        taken.add(place)
    kept = [j for j in range(table.width) if j not in taken]
    if not kept:
        raise ValueError(f"The data have no column besides {' and '.join(given)}. Add some.")
    return (data if len(kept) == table.width else table.take(kept)), annotation_of(**columns)


def annotation_of(
    groups: Table | None = None, known: Table | None = None, weights: Table | None = None
) -> Annotation | None:
    """From tables of one column each. It is `None` if they say nothing."""
    found: dict[str, Any] = {}
    if weights is not None:
        found["weights"] = _read_weights(weights)
    if groups is not None:
        if (gaps := _gaps(groups)).any():
            groups.refuse(0, gaps, "is a missing group. Give every row a group, or drop the row.")
        found["groups"], found["group_names"] = _coded(groups, gaps)
    if known is not None and not (gaps := _gaps(known)).all():
        found["known"], found["class_names"] = _read_classes(known, gaps)
    return Annotation(**found) if found else None


def _as_column(table: Table, argument: str, value: Any) -> tuple[Table, int | None]:
    """One column, and its place in the table if it stands there."""
    n = len(table.cells[0])
    if isinstance(value, str | int | np.integer):
        is_name = str(value) in (table.names or ())
        try:
            place = table.find(str(value) if is_name or isinstance(value, str) else int(value))
        except ValueError as error:
            raise ValueError(
                f"{argument}: {error} Name a column, or give an entry a row."
            ) from None
        return table.take([place], flat=True), place
    is_sized = isinstance(value, Iterable) and hasattr(value, "__len__")
    if not is_sized or len(value) != n:
        has = f"has {len(value):,} entries" if is_sized else f"is {value!r}"
        raise ValueError(f"{argument} {has}, but needs one for each of the {n:,} rows.")
    column = as_table(value)
    if column.width != 1:
        raise ValueError(f"{argument} must be one column, but has {column.width}.")
    _check_order(table.index, column.index, argument)
    if column.names is None:
        return as_table({argument: value}) if column.flat else column, None
    same = [j for j, name in enumerate(table.names or ()) if name == column.names[0]]
    same = [j for j in same if (table.cells[j].astype(str) == column.cells[0].astype(str)).all()]
    return column, same[0] if same and table.width > 1 else None


def _check_order(rows: Any, entries: Any, argument: str) -> None:
    """Entries go with rows by position, so a pandas index in another order is surely a slip."""
    if rows is None or entries is None or rows.equals(entries) or set(rows) != set(entries):
        return
    row = int(np.argmax(np.asarray(rows) != np.asarray(entries)))
    raise ValueError(
        f"{argument} has the data's index in another order, from row {row} on. Reorder it with "
        ".loc[data.index], or pass its .to_numpy() to go by position."
    )


def _gaps(column: Table) -> Bool[np.ndarray, " rows"]:
    cells, gaps = column.cells[0], column.absent(0, allowed=True)
    if cells.dtype.kind == "O":
        gaps |= np.fromiter((isinstance(c, str) and not c.strip() for c in cells), bool, len(cells))
    return gaps


def _coded(column: Table, gaps: np.ndarray) -> tuple[Int[np.ndarray, " rows"], tuple[Name, ...]]:
    """In the order that the column's type declares, or else sorted, with numbers before words."""
    cells = column.cells[0][~gaps]
    if cells.dtype.kind == "O":
        each, spread = [as_name(cell) for cell in cells], np.arange(len(cells))
    else:
        levels, spread = np.unique(cells, return_inverse=True)
        each = [as_name(level) for level in levels]
    declared = {as_name(level): j for j, level in enumerate(column.categories[0] or ())}
    names = sorted(set(each), key=lambda name: (declared.get(name, 0), isinstance(name, str), name))
    numbers = {name: j for j, name in enumerate(names)}
    codes = np.full(len(gaps), -1, np.int32)
    codes[~gaps] = np.array([numbers[name] for name in each], np.int32)[spread]
    return codes, tuple(names)


def _read_classes(column: Table, gaps: np.ndarray) -> tuple[np.ndarray, tuple[Name, ...]]:
    codes, names = _coded(column, gaps)
    if len(names) > MOST_CLASSES:
        raise ValueError(
            f"known has {len(names):,} different labels, and the limit is {MOST_CLASSES:,}. Each "
            "is a cluster of its own, so give the rows' classes and not their identifiers."
        )
    if names[0] == -1 and not gaps.any():
        message = "known takes -1 for a class like any other. Put None or NaN where it is unknown."
        warnings.warn(message, stacklevel=5)
    return codes, names


def _read_weights(column: Table) -> Int[np.ndarray, " rows"]:
    for cells, fault in weight_faults(values := column.rough_numbers(0)):
        column.refuse(0, cells, fault)
    return as_weights(values)
