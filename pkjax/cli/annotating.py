"""The columns that --groups, --known and --weights name, which are read but not fitted."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pkjax._wording import quoted
from pkjax.cli.flags import ANNOTATING_FLAGS
from pkjax.cli.selection import Annotating, Selection, column_named, columns_named
from pkjax.cli.table import FileColumn, FileTable
from pkjax.cli.table.kinds import guess_role
from pkjax.cli.table.numbers import ParsedNumbers
from pkjax.kinds.weights import as_weights, rows_then_copies, weight_faults


def annotated_selection(
    select: Callable[..., Selection], table: FileTable, flags: Mapping[str, Any]
) -> Selection:
    """What `select` makes of the other columns, with the rows repeated by their weights."""
    found: dict[str, Annotating] = {}
    reserved: dict[str, str] = {}
    for name, flag in ANNOTATING_FLAGS.items():
        if flags[name] is not None:
            column = column_named(table, flags[name])
            if (other := reserved.setdefault(column.name, flag)) != flag:
                raise ValueError(f"{other} and {flag} both name {quoted(column.name)}.")
            found[name] = Annotating(column, _READERS[name](column))
    if len(reserved) == len(table.columns):
        raise ValueError(f"There is no column to fit besides {' and '.join(reserved.values())}.")
    options = flags["columns"], flags["families"], flags["missing"]
    if "weights" not in found:
        return replace(select(table, *options, reserved), annotating=found)
    # Unrepeated, a histogram's bins would pass for row numbers, and its categories for names.
    names = {} if flags["columns"] else _row_names(table, reserved, flags["families"])
    copies = _repeated(table, rows_then_copies(found["weights"].entries))
    of_copies = select(copies, *options, reserved | names)
    columns, own = {column.name: column for column in table.columns}, slice(len(table.lines))
    variables = [
        replace(v, column=columns[v.column.name], values=v.values[own], missing=v.missing[own])
        for v in of_copies.variables
    ]
    incomplete, fitted = of_copies.incomplete[own], of_copies.fitted[own]
    return Selection(
        table, variables, names | of_copies.left_out, incomplete, fitted, found, copies
    )


def _row_names(
    table: FileTable, reserved: Collection[str], families: Sequence[str]
) -> dict[str, str]:
    """The columns that only tell the rows apart, which their copies would hide, and why."""
    wanted = columns_named(table, [flag.rpartition("=")[0] for flag in families if "=" in flag])
    others = [column for column in table.columns if column.name not in reserved]
    found = {
        column.name: role.value
        for column in others
        if len(set(column.cells)) == len(column.cells)
        and not (role := guess_role(column).role).can_be_fitted
        and column.name not in [own.name for own in wanted]
    }
    return found if len(found) < len(others) else {}


def _repeated(table: FileTable, rows: np.ndarray) -> FileTable:
    def of(column: FileColumn) -> FileColumn:
        numbers = ParsedNumbers(np.array(column.numbers.cells, object)[rows].tolist(), ())
        return replace(column, cells=column.cells[rows], lines=column.lines[rows], numbers=numbers)

    return replace(table, columns=[*map(of, table.columns)], lines=table.lines[rows])


def _names(column: FileColumn) -> np.ndarray:
    """Whole numbers stay numbers, so that group 10 comes after group 2."""
    labels = column.labels()
    if all(label is None or _is_whole(label) for label in set(labels)):
        return np.array([label and int(label) for label in labels], object)
    return labels


def _is_whole(label: str) -> bool:
    return len(label) < 16 and label.removeprefix("-").isdecimal() and str(int(label)) == label


def _groups(column: FileColumn) -> np.ndarray:
    names = _names(column)
    if (gaps := np.equal(names, np.array(None))).any():
        raise column.fault(int(gaps.argmax()), "is a missing group. Fill it in, or skip the line.")
    return names


def _weights(column: FileColumn) -> np.ndarray:
    for cells, fault in weight_faults(values := column.values()):
        raise column.fault(int(cells.argmax()), fault)
    return as_weights(values)


_READERS = {"groups": _groups, "known": _names, "weights": _weights}
