"""What will be fitted: which columns, under which families, and which rows."""

import csv
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from pkjax._wording import listed, quoted
from pkjax.cli.table import Content, FileColumn, FileTable, content_of
from pkjax.cli.table.cells import printable
from pkjax.cli.table.kinds import MOST_CATEGORIES, holds_numbers
from pkjax.kinds import numbers

MISSING_POLICIES = ("auto", "omit", "integrate", "refuse")

_MOST_OMITTED = 0.1  # the share of rows that "auto" gives up for the sake of covariances
_MOST_JOINT_COLUMNS = 20
_ROWS_PER_JOINT_COLUMN = 10
_MOST_CHOSEN_CATEGORIES = 1000


class Family(StrEnum):
    NORMAL = "normal"
    MULTIVARIATE_NORMAL = "multivariate-normal"
    POISSON = "poisson"
    CATEGORICAL = "categorical"

    @classmethod
    def named(cls, word: str) -> "Family | None":
        return {_letters(family): family for family in cls}.get(_letters(word))


_FAMILY_OF = {
    Content.MEASUREMENT: Family.NORMAL,
    Content.COUNT: Family.POISSON,
    Content.CATEGORY: Family.CATEGORICAL,
}


@dataclass
class Variable:
    """A column that is fitted."""

    column: FileColumn
    family: Family
    values: np.ndarray  # floats with NaN, or labels with None
    missing: np.ndarray
    guess: numbers.Numbers | None = None  # what `pk.fit` takes it for


class Annotating(NamedTuple):
    """A column of groups, known classes or weights, with its entry for each row."""

    column: FileColumn
    entries: np.ndarray


@dataclass(frozen=True)
class Selection:
    table: FileTable
    variables: list[Variable]
    left_out: dict[str, str]  # the reason, by the column's name
    incomplete: np.ndarray  # whether each row has a missing cell
    fitted: np.ndarray  # whether each row is fitted
    annotating: dict[str, Annotating] = field(default_factory=dict)  # by the argument of `pk.fit`
    copies: FileTable | None = None  # with weights, the repeated rows that the guesses rest on

    @property
    def weights(self) -> np.ndarray:
        given = self.annotating.get("weights")
        return np.ones(len(self.fitted), int) if given is None else given.entries


def make_selection(
    table: FileTable,
    columns: Sequence[str],
    families: Sequence[str],
    missing: str,
    reserved: Mapping[str, str] = {},
) -> Selection:
    """The selection when a flag names a model. Its families have fixed bases."""
    chosen, given, left_out = choose_columns(table, columns, families, Family.named, reserved)
    variables = [variable_of(column, given[column.name]) for column in chosen]
    free = [v for v in variables if given[v.column.name] is None and v.family == Family.NORMAL]
    if _can_be_joint(free, missing):
        for variable in free:
            variable.family = Family.MULTIVARIATE_NORMAL
    return Selection(table, variables, left_out, *rows_to_fit(variables, missing))


def choose_columns(
    table: FileTable,
    columns: Sequence[str],
    families: Sequence[str],
    named: Callable[[str], Any],
    reserved: Mapping[str, str],
) -> tuple[list[FileColumn], dict[str, Any], dict[str, str]]:
    """The columns to fit, what --family has `named` for each, and why the others are left out.

    The `reserved` ones are neither, since each serves a flag.
    """
    others = replace(table, columns=[c for c in table.columns if c.name not in reserved])
    kinds = {column.name: content_of(column) for column in others.columns}
    general, particular = _parse_families(table, families, named)
    chosen = columns_named(table, columns) or _usable_columns(others, kinds, particular)
    for name in reserved.keys() & {*particular, *(column.name for column in chosen)}:
        raise ValueError(
            f"{reserved[name]} names {quoted(name)}, so it cannot be fitted too. Take it out of "
            "--columns and --family."
        )
    if stray := particular.keys() - {column.name for column in chosen}:
        raise ValueError(f"--family names {quoted(min(stray))}, which --columns leaves out.")
    given = {c.name: particular.get(c.name, general if holds_numbers(c) else None) for c in chosen}
    reasons = {name: "not in --columns" if columns else kind.value for name, kind in kinds.items()}
    return chosen, given, {name: why for name, why in reasons.items() if name not in given}


def find_column(table: FileTable, wanted: str) -> FileColumn | None:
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


def column_named(table: FileTable, wanted: str) -> FileColumn:
    if column := find_column(table, wanted):
        return column
    names = listed([quoted(column.name) for column in table.columns], 30)
    raise ValueError(f"There is no column {quoted(wanted)}. The columns are {names}.")


def columns_named(table: FileTable, flags: Sequence[str]) -> list[FileColumn]:
    found: dict[str, FileColumn] = {}
    for flag in flags:
        # A name may itself hold a comma.
        names = [flag] if "," not in flag or find_column(table, flag) else _split_names(flag)
        found |= {column.name: column for column in (column_named(table, name) for name in names)}
    return list(found.values())


def _split_names(flag: str) -> list[str]:
    return next(csv.reader([printable(flag).rstrip(",")], skipinitialspace=True)) or [flag]


def _usable_columns(
    table: FileTable, kinds: dict[str, Content], wanted: Collection[str]
) -> list[FileColumn]:
    usable = [c for c in table.columns if kinds[c.name] in _FAMILY_OF or c.name in wanted]
    if usable:
        return usable
    if len(table.columns) == 1 and holds_numbers(table.columns[0]):
        return table.columns
    found = listed([f"{quoted(name)} holds {kind}" for name, kind in kinds.items()], 5)
    raise ValueError(
        f"No column can be fitted: {found}. Name some with --columns, or give --delimiter."
    )


def _parse_families(
    table: FileTable, flags: Sequence[str], named: Callable[[str], Any]
) -> tuple[Any, dict[str, Any]]:
    """The family for all columns of numbers, and those given as COLUMN=FAMILY."""
    general = None
    particular: dict[str, Any] = {}
    for flag in flags:
        names, equals, word = flag.rpartition("=")
        if (family := named(word)) is None:
            raise ValueError(
                f"--family {quoted(word)} is unknown here. Choose from {listed([*Family])} for "
                f"a fixed base; or, if no flag names one, from {listed([*numbers.Kind])}."
            )
        if equals:
            particular |= {column.name: family for column in columns_named(table, [names])}
        else:
            general = family
    return general, particular


def _default_family(column: FileColumn, kind: Content) -> Family:
    if kind in _FAMILY_OF:
        return _FAMILY_OF[kind]
    if holds_numbers(column):
        return Family.NORMAL
    if column.numbers.readable.any():  # perhaps meant as numbers: name the cell that is none
        column.values()
    if kind in (Content.CONSTANT, Content.EMPTY):
        return Family.CATEGORICAL
    raise ValueError(
        f"Column {quoted(column.name)} holds {kind}, not numbers or up to {MOST_CATEGORIES} "
        f"categories. To fit it anyway, give --family {quoted(column.name + '=categorical')}."
    )


def variable_of(column: FileColumn, family: Family | None) -> Variable:
    """The column's values under a family, or by default under the one with a fixed base."""
    family = family or _default_family(column, content_of(column))
    if family == Family.CATEGORICAL:
        values = column.labels()
        missing = np.equal(values, np.array(None))
        if len(set(values)) > _MOST_CHOSEN_CATEGORIES:
            raise ValueError(
                f"Column {quoted(column.name)} is past the limit of {_MOST_CHOSEN_CATEGORIES:,} "
                "categories. Leave it out with --columns."
            )
    else:
        values = column.values()
        missing = np.isnan(values)
    if missing.all():
        raise ValueError(f"Column {quoted(column.name)} has no values.")
    if family == Family.POISSON and (faulty := (values < 0) | (values % 1 > 0)).any():
        raise column.fault(int(faulty.argmax()), "is not a count. Mend it, or change --family.")
    return Variable(column, family, values, missing)


def _gaps(variables: list[Variable]) -> np.ndarray:
    return np.array([variable.missing for variable in variables])


def _can_be_joint(measurements: list[Variable], policy: str) -> bool:
    """Whether to learn covariances, which takes many rows and loses those with a gap."""
    if not 2 <= len(measurements) <= _MOST_JOINT_COLUMNS:
        return False
    lost = _gaps(measurements).any(axis=0)
    bearable = {"auto": _MOST_OMITTED, "integrate": 0}.get(policy, 1)
    return lost.mean() <= bearable and (~lost).sum() >= _ROWS_PER_JOINT_COLUMN * len(measurements)


def rows_to_fit(
    variables: list[Variable], policy: str, keeps_gaps: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a missing cell, and the rows to fit."""
    gaps = _gaps(variables)
    incomplete = np.logical_or.reduce(gaps)
    if policy == "refuse" and incomplete.any():
        row = int(incomplete.argmax())
        column = variables[gaps[:, row].argmax()].column
        raise column.fault(row, "is missing. Fill it in, or give --missing omit or integrate.")
    if keeps_gaps and policy != "omit":
        return incomplete, np.ones_like(incomplete)
    joint = np.array([variable.family == Family.MULTIVARIATE_NORMAL for variable in variables])
    lost = gaps[joint].any(axis=0)
    if policy == "integrate" and lost.any():
        raise ValueError("--missing integrate needs independent columns. Give --family normal.")
    omitted = incomplete if policy == "omit" else lost | gaps.all(axis=0)
    if omitted.all():
        raise ValueError("Every row has a missing cell. Give --missing integrate, or --columns.")
    return incomplete, ~omitted
