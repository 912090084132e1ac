"""The selection when no flag names a model. Each column's kind is guessed as by `pk.fit`."""

from collections.abc import Mapping, Sequence

import numpy as np

from pkjax._wording import quoted
from pkjax.cli.selection import (
    Family,
    Selection,
    Variable,
    choose_columns,
    rows_to_fit,
    variable_of,
)
from pkjax.cli.table import FileColumn, FileTable
from pkjax.cli.table.kinds import guess_role, holds_numbers
from pkjax.kinds import numbers
from pkjax.kinds.numbers import Numbers, guess_numbers, is_joint
from pkjax.kinds.redundancy import redundant
from pkjax.kinds.roles import Role


def names_kinds(families: Sequence[str]) -> bool:
    """Whether every --family gives a kind of column, and none a family with a fixed base."""
    return all(Family.named(flag.rpartition("=")[2]) is None for flag in families)


def guess_selection(
    table: FileTable,
    columns: Sequence[str],
    families: Sequence[str],
    missing: str,
    reserved: Mapping[str, str] = {},
) -> Selection:
    """Settle all that the flags --columns, --family and --missing leave open."""
    chosen, given, left_out = choose_columns(table, columns, families, numbers.Kind.named, reserved)
    variables = {column.name: _variable(column, given[column.name]) for column in chosen}
    cells = {name: _encoded(variable) for name, variable in variables.items()}
    guesses = {name: variable.guess for name, variable in variables.items() if variable.guess}
    keep = [name for name in variables if columns or given[name]]
    left_out |= redundant(cells, guesses, {name: quoted(name) for name in variables}, keep)
    kept = [variable for name, variable in variables.items() if name not in left_out]
    incomplete, fitted = rows_to_fit(kept, missing, keeps_gaps=True)
    numeric = [variable for variable in kept if variable.family == Family.NORMAL]
    if len(numeric) > 1 and is_joint(int(fitted.sum()), len(numeric)):
        for variable in numeric:
            variable.family = Family.MULTIVARIATE_NORMAL
    return Selection(table, kept, left_out, incomplete, fitted)


def _variable(column: FileColumn, kind: numbers.Kind | None) -> Variable:
    if kind is None and (not holds_numbers(column) or guess_role(column).role == Role.CATEGORIES):
        variable = variable_of(column, None)
        guess = Numbers(numbers.Kind.CATEGORY)
    else:
        guess = (
            Numbers(kind)
            if kind == numbers.Kind.CATEGORY
            else guess_numbers(column.name, column.values(), kind)
        )
        is_category = guess.kind == numbers.Kind.CATEGORY
        variable = variable_of(column, Family.CATEGORICAL if is_category else Family.NORMAL)
    if guess.kind not in (numbers.Kind.MEASUREMENT, numbers.Kind.CATEGORY):
        _check_cells(variable, guess.kind)
    variable.guess = guess
    return variable


def _check_cells(variable: Variable, kind: numbers.Kind) -> None:
    negative = (variable.values < 0) & (kind != numbers.Kind.RATING)
    fractional = (variable.values % 1 > 0) & (kind != numbers.Kind.AMOUNT)
    if (faulty := negative | fractional).any():
        raise variable.column.fault(
            int(faulty.argmax()), f"is no {kind}. Mend it, or change --family."
        )


def _encoded(variable: Variable) -> np.ndarray:
    if variable.family == Family.NORMAL:
        return variable.values
    codes = np.unique(variable.values.astype(str), return_inverse=True)[1]
    return np.where(variable.missing, np.nan, codes)
