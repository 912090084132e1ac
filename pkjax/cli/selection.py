"""What the flags ask to be fitted: which columns, as what, and which rows."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkjax._wording import listed, quoted
from pkjax.cli.annotating import READERS
from pkjax.cli.flags import ANNOTATING_FLAGS, FIXED_BASES
from pkjax.data.columns.guessing import Doubt, describe
from pkjax.data.columns.kind import FITTED, Kind, Numbers
from pkjax.data.io import FileColumn, FileTable, table_of
from pkjax.data.io.cells import printable

_MOST_CATEGORIES = 1000


@dataclass(frozen=True)
class Variable:
    """A column that is fitted."""

    column: FileColumn
    guess: Numbers
    fixed_base: str | None  # the family, if --family names one
    values: np.ndarray  # floats with NaN, or labels with None
    missing: np.ndarray

    @property
    def is_category(self) -> bool:
        return self.guess.kind == Kind.CATEGORY


@dataclass(frozen=True)
class Selection:
    table: FileTable
    variables: list[Variable]
    left_out: dict[str, str]  # the reason, by the column's name
    doubts: list[tuple[FileColumn, Doubt]]
    incomplete: np.ndarray  # whether each row has a missing cell
    fitted: np.ndarray  # whether each row is fitted
    annotating: dict[str, tuple[FileColumn, np.ndarray]]  # with entries, by `pk.fit`'s argument

    @property
    def weights(self) -> np.ndarray:
        given = self.annotating.get("weights")
        return np.ones(len(self.fitted), int) if given is None else given[1]


def select(
    table: FileTable,
    columns: Sequence[str] = (),
    families: Sequence[str] = (),
    missing: str = "auto",
    **flags: Any,
) -> Selection:
    """Settle all that the flags leave open."""
    annotating, reserved = _annotating(table, flags)
    general, particular = _parse_families(table, families)
    others = [column for column in table.columns if column.name not in reserved]
    chosen = _columns_named(table, columns) or others
    names = [column.name for column in chosen]
    for name in reserved.keys() & {*particular, *names}:
        raise ValueError(
            f"{reserved[name]} names {quoted(name)}, so it cannot be fitted too. Take it out of "
            "--columns and --family."
        )
    if stray := particular.keys() - {*names}:
        raise ValueError(f"--family names {quoted(min(stray))}, which --columns leaves out.")
    kinds, left_out, doubts = describe(
        table_of(chosen),
        {names.index(name): _kind(word) for name, word in particular.items()},
        range(len(names)) if columns else (),
        annotating["weights"][1] if "weights" in annotating else None,
        _kind(general) if general else None,
    )
    if not kinds:
        found = listed([f"{quoted(names[j])} holds {why}" for j, why in left_out.items()], 5)
        raise ValueError(
            f"No column can be fitted: {found}. Name some with --columns, or give --delimiter."
        )
    variables = []
    for j, guess in kinds.items():
        word = particular.get(names[j], general if chosen[j].holds_numbers else None)
        variables.append(variable_of(chosen[j], guess, word if word in FIXED_BASES else None))
    reasons = {column.name: "not in --columns" for column in others if column.name not in names}
    reasons |= {names[j]: why for j, why in left_out.items()}
    doubted = [(chosen[doubt.column], doubt) for doubt in doubts]
    return Selection(table, variables, reasons, doubted, *_rows(variables, missing), annotating)


def variable_of(column: FileColumn, guess: Numbers, fixed_base: str | None = None) -> Variable:
    """The column's values, or an error that names the line of one that its kind rules out."""
    if guess.kind == Kind.CATEGORY:
        values = column.labels()
        missing = np.equal(values, np.array(None))
        if len(set(values)) > _MOST_CATEGORIES:
            raise ValueError(
                f"Column {quoted(column.name)} is past the limit of {_MOST_CATEGORIES:,} "
                "categories. Leave it out with --columns."
            )
    else:
        values = column.values()
        missing = np.isnan(values)
        negative = (values < 0) & (guess.kind in (Kind.AMOUNT, Kind.COUNT))
        fractional = (values % 1 > 0) & (guess.kind in (Kind.COUNT, Kind.RATING))
        if (faulty := (negative | fractional) & ~np.isin(values, guess.masses)).any():
            fault = f"is no {guess.kind}. Mend it, or change --family."
            raise column.fault(int(faulty.argmax()), fault)
    if missing.all():
        raise ValueError(f"Column {quoted(column.name)} has no values.")
    return Variable(column, guess, fixed_base, values, missing)


def _annotating(table: FileTable, flags: Mapping[str, Any]) -> tuple[dict, dict[str, str]]:
    """The columns that are read but not fitted, and the flag that names each."""
    found, reserved = {}, {}  # type: ignore[var-annotated]
    for name, flag in ANNOTATING_FLAGS.items():
        if flags.get(name) is not None:
            column = _column_named(table, flags[name])
            if (other := reserved.setdefault(column.name, flag)) != flag:
                raise ValueError(f"{other} and {flag} both name {quoted(column.name)}.")
            found[name] = column, READERS[name](column)
    if len(reserved) == len(table.columns):
        raise ValueError(f"There is no column to fit besides {' and '.join(reserved.values())}.")
    return found, reserved


def _parse_families(table: FileTable, flags: Sequence[str]) -> tuple[str | None, dict[str, str]]:
    """The kind or fixed base for all columns of numbers, and those given as COLUMN=FAMILY."""
    general: str | None = None
    particular: dict[str, str] = {}
    bases = {_letters(name): name for name in FIXED_BASES}
    for flag in flags:
        names, equals, word = flag.rpartition("=")
        if (family := bases.get(_letters(word)) or Kind.named(word)) is None:
            raise ValueError(
                f"--family {quoted(word)} is unknown. Choose a kind from {listed(FITTED)}, or a "
                f"fixed base from {listed([*FIXED_BASES])}."
            )
        if equals:
            particular |= {column.name: family for column in _columns_named(table, [names])}
        else:
            general = family
    return general, particular


def _kind(family: str) -> Kind:
    return FIXED_BASES[family][1] if family in FIXED_BASES else Kind(family)


def _find_column(table: FileTable, wanted: str) -> FileColumn | None:
    """A column by its name, whatever the case and spacing, or else by its position."""
    for key in (str.strip, lambda name: name.strip().casefold(), _letters):
        found = [column for column in table.columns if key(column.name) == key(wanted) != ""]
        if len(found) > 1:
            names = listed([quoted(column.name) for column in found])
            raise ValueError(f"{quoted(wanted)} fits the columns {names}. Spell it as one of them.")
        if found:
            return found[0]
    return {str(place): column for place, column in enumerate(table.columns, 1)}.get(wanted.strip())


def _letters(name: str) -> str:
    return re.sub(r"[\s_.-]", "", printable(name).casefold())


def _column_named(table: FileTable, wanted: str) -> FileColumn:
    if column := _find_column(table, wanted):
        return column
    names = listed([quoted(column.name) for column in table.columns], 30)
    raise ValueError(f"There is no column {quoted(wanted)}. The columns are {names}.")


def _columns_named(table: FileTable, flags: Sequence[str]) -> list[FileColumn]:
    found: dict[str, FileColumn] = {}
    for flag in flags:
        # A name may itself hold a comma.
        names = [flag] if "," not in flag or _find_column(table, flag) else _split_names(flag)
        found |= {own.name: own for own in (_column_named(table, name) for name in names)}
    return list(found.values())


def _split_names(flag: str) -> list[str]:
    return next(csv.reader([printable(flag).rstrip(",")], skipinitialspace=True)) or [flag]


def _rows(variables: list[Variable], policy: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a missing cell, and the rows to fit."""
    gaps = np.array([variable.missing for variable in variables])
    incomplete = np.logical_or.reduce(gaps)
    if policy == "refuse" and incomplete.any():
        row = int(incomplete.argmax())
        column = variables[gaps[:, row].argmax()].column
        raise column.fault(row, "is missing. Fill it in, or give --missing omit or integrate.")
    if policy == "omit" and incomplete.all():
        raise ValueError("Every row has a missing cell. Give --missing integrate, or --columns.")
    return incomplete, ~incomplete if policy == "omit" else np.ones_like(incomplete)
