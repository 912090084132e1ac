"""What was read and chosen, as data for a program and as text for a person."""

from collections import Counter
from math import isclose, log10
from typing import Any

import numpy as np

from pkjax._wording import counted, listed, on_lines, quoted
from pkjax.cli.selection import Selection, Variable
from pkjax.data.columns.guessing import Doubt
from pkjax.data.columns.numbers import is_joint
from pkjax.data.io import FileColumn
from pkjax.data.io.cells import printable


def account_of(selection: Selection) -> dict[str, Any]:
    """Strict JSON data. A column's figures are over all its cells that are not missing.

    Its mean and its categories' counts take each row as often as its weight.
    """
    weights = selection.weights
    return {
        "source": selection.table.source,
        "rows": len(selection.fitted),
        "rows_fitted": int(selection.fitted.sum()),
        "columns": [_account_of_variable(variable, selection) for variable in selection.variables],
        "left_out": [{"name": name, "reason": why} for name, why in selection.left_out.items()],
        "annotating": [
            _account_of_annotating(*item, weights) for item in selection.annotating.items()
        ],
        "omitted_lines": selection.table.lines[~selection.fitted].tolist(),
        "integrated_lines": selection.table.lines[selection.fitted & selection.incomplete].tolist(),
        "notes": [*selection.table.notes, *_missing_notes(selection), *_doubts(selection)],
    }


def as_text(read: dict[str, Any]) -> str:
    """The result of `account_of`, to print."""
    columns = read["columns"]
    lines = [f"Read {counted(read['rows'], 'row')} from {read['source']}."]
    name_width = min(max(len(column["name"]) for column in columns), 40)
    family_width = max(len(column["kind"] or column["family"]) for column in columns)
    lines += [
        f"  {column['name']:{name_width}}  {column['kind'] or column['family']:{family_width}}  "
        + contents(column)
        for column in columns
    ]
    lines += [
        f"{own['name']} gives the {own['gives']}: {own['holds']}." for own in read["annotating"]
    ]
    reasons: dict[str, list[str]] = {}
    for column in read["left_out"]:
        reasons.setdefault(column["reason"], []).append(column["name"])
    lines += [f"Left out ({why}): {', '.join(names)}" for why, names in reasons.items()]
    return "\n".join(lines + read["notes"])


def contents(column: dict[str, Any]) -> str:
    """One column of an account, in a phrase."""
    missing = f"; {column['missing']:,} missing" if column["missing"] else ""
    if "categories" in column:
        return listed([f"{name} ({n:,})" for name, n in column["categories"].items()], 6) + missing
    unit = f" {column['unit']}" if column["unit"] else ""
    digits = _digits(column["min"], column["max"])
    mean, low, high = (f"{column[key]:.{digits}g}" for key in ("mean", "min", "max"))
    step = f", in steps of {column['step']:g}" if column["step"] else ""
    return f"mean {mean}, from {low} to {high}{unit}{step}{missing}"


def _digits(low: float, high: float) -> int:
    """Six, or more for values that lie far from zero and close together."""
    closeness = max(abs(low), abs(high)) / (high - low) if high > low else 1
    return min(max(6, 4 + int(log10(max(closeness, 1)))), 15)


def _family(variable: Variable, selection: Selection) -> str:
    if variable.fixed_base or variable.is_category:
        return variable.fixed_base or "categorical"
    numeric = sum(not (own.is_category or own.fixed_base) for own in selection.variables)
    is_multivariate = numeric > 1 and is_joint(int(selection.fitted.sum()), numeric)
    return "multivariate-normal" if is_multivariate else "normal"


def _account_of_variable(variable: Variable, selection: Selection) -> dict[str, Any]:
    column, present = variable.column, variable.values[~variable.missing]
    weights = selection.weights[~variable.missing]
    facts: dict[str, Any] = {
        "name": column.name,
        "family": _family(variable, selection),
        "kind": None if variable.fixed_base else str(variable.guess.kind),
        "step": None if variable.fixed_base else variable.guess.step or None,
        "missing": int(variable.missing.sum()),
        "mean": None,
    }
    if not column.numbers.stray.any():
        facts["mean"] = _mean(column.values()[~variable.missing], weights)
    if variable.is_category:
        return facts | {"categories": _tally(present, weights)}
    return facts | {
        "min": float(present.min()),
        "max": float(present.max()),
        "unit": column.numbers.unit,
    }


def _account_of_annotating(
    argument: str, annotating: tuple[FileColumn, np.ndarray], weights: np.ndarray
) -> dict[str, str]:
    column, entries = annotating
    if argument == "weights":
        return {"name": column.name, "gives": argument, "holds": f"{entries.sum():,} in all"}
    counts = _tally(entries, weights)
    unknown = f"; {n:,} unknown" if (n := counts.pop(None, 0)) else ""
    holds = listed([f"{name} ({n:,})" for name, n in counts.items()] or ["none"], 6) + unknown
    gives = "known classes" if argument == "known" else argument
    return {"name": column.name, "gives": gives, "holds": holds}


def _tally(labels: np.ndarray, weights: np.ndarray) -> dict[Any, int]:
    counts = Counter(labels)
    for row in np.flatnonzero(weights != 1):
        counts[labels[row]] += int(weights[row]) - 1
    return dict(counts.most_common())


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    scale = 2.0**64 if abs(values).max() > 1e290 else 1.0  # exact, and keeps the sum finite
    return float(np.average(values / scale, weights=weights if weights.any() else None) * scale)


def _missing_notes(selection: Selection) -> list[str]:
    notes = []
    for rows, fate in (
        (~selection.fitted, "Omitted {} with missing cells"),
        (selection.fitted & selection.incomplete, "Integrated out the missing cells of {}"),
    ):
        if rows.any():
            names = [quoted(v.column.name) for v in selection.variables if v.missing[rows].any()]
            notes.append(
                f"{fate.format(counted(int(rows.sum()), 'row'))}, in {listed(names)}: "
                f"{on_lines(selection.table.lines[rows].tolist())}. See --missing."
            )
    return notes


def _doubts(selection: Selection) -> list[str]:
    """What was taken one way and might be meant another."""
    notes = [_worded(*doubted) for doubted in selection.doubts]
    for variable in selection.variables:
        column = variable.column
        if variable.is_category and column.numbers.stray.any():
            merged = [
                f"{quoted(cell)} as {quoted(category)}"
                for cell, category in column.categories.items()
                if category not in (None, printable(cell))
            ]
            if merged:
                notes.append(f"In column {quoted(column.name)}, counted {listed(merged)}.")
        if not variable.is_category and _may_be_days(variable.values[~variable.missing]):
            notes.append(
                f"Column {quoted(column.name)} may hold a spreadsheet's dates. "
                "If so, leave it out with --columns."
            )
    numeric = [v.values for v in selection.variables if not v.is_category]
    numeric += [own[1] for name, own in selection.annotating.items() if name == "weights"]
    if any(map(_ends_in_its_sum, numeric)):
        line = selection.table.lines[-1]
        notes.append(
            f"Line {line} holds the sum of the rows above it. "
            f"If it is a total, give --skip-lines {line}."
        )
    return notes


def _worded(column: FileColumn, doubt: Doubt) -> str:
    flags = " ".join(f"--na {code:.15g}" for code in doubt.codes)
    cures = {
        "left out": "To fit it, give --columns.",
        "fitted": "If that is wrong, give --family or --columns.",
        "codes": f"If it means missing, give {flags}.",
        "mark": "If it means missing, give it to --na.",
    }
    return f"Column {quoted(column.name)} {doubt.said}. {cures[doubt.about]}"


def _may_be_days(values: np.ndarray) -> bool:
    """Whether these could be days from 2000 to 2035, as a spreadsheet numbers them."""
    return values.min() >= 36_526 and values.max() < 49_675 and not (values % 1).any()


def _ends_in_its_sum(values: np.ndarray) -> bool:
    above = np.nan_to_num(values[:-1])
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(above.sum())
    return bool(np.count_nonzero(above) >= 5 and total and isclose(total, values[-1], rel_tol=1e-6))
