"""Reading `groups=`, `known=` and `weights=`, each an array or the name of a column."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from pkjax.data.annotation import Annotation, Name, as_name
from pkjax.data.marks import MISSING_MARKS
from pkjax.data.table import Table, as_table, check_order
from pkjax.data.weights import as_weights, weight_faults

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
    if annotation := annotation_of(**columns):
        annotation = replace(annotation, places=tuple(taken - {None}))  # type: ignore[arg-type]
    return (data if len(kept) == table.width else table.take(kept)), annotation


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
    if known is not None and not (gaps := _unknown(known)).all():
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
    check_order(table.index, column.index, argument)
    if column.names is None:
        return as_table({argument: value}) if column.flat else column, None
    same = [j for j, name in enumerate(table.names or ()) if name == column.names[0]]
    same = [j for j in same if (table.cells[j].astype(str) == column.cells[0].astype(str)).all()]
    return column, same[0] if same and table.width > 1 else None


def _gaps(column: Table) -> Bool[np.ndarray, " rows"]:
    cells, gaps = column.cells[0], column.absent(0, allowed=True)
    if cells.dtype.kind == "O":
        gaps |= np.fromiter((isinstance(c, str) and not c.strip() for c in cells), bool, len(cells))
    return gaps


def _unknown(column: Table) -> Bool[np.ndarray, " rows"]:
    """The rows with no class: what is missing in a table, and scikit-learn's -1."""
    gaps, cells = _gaps(column), column.cells[0]
    if cells.dtype.kind == "O":
        marks = {c for c in cells if isinstance(c, str) and c.strip().casefold() in MISSING_MARKS}
        gaps |= np.fromiter((isinstance(c, str) and c in marks for c in cells), bool, len(cells))
    numbers = column.rough_numbers(0)
    unlabelled = numbers == -1
    others = np.unique(numbers[~gaps & ~unlabelled])
    if unlabelled.any() and len(others) and not np.isnan(others).any():
        doubts = {
            "other classes are negative": others[0] < 0,
            "the only other class is 1": others.tolist() == [1],
            "other rows are already left blank": gaps.any(),
        }
        for why in filter(doubts.get, doubts):
            raise ValueError(
                f"known has -1, which is scikit-learn's mark for no label, but may be a class "
                f"here, since {why}. If it is one, give it another name. If not, make it missing."
            )
    return gaps | unlabelled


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
    return codes, names


def _read_weights(column: Table) -> Int[np.ndarray, " rows"]:
    for cells, fault in weight_faults(values := column.rough_numbers(0)):
        column.refuse(0, cells, fault)
    return as_weights(values)
