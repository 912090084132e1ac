"""The model that `pk.fit` chooses for a table, and its account of that choice."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pkjax._checks import as_count
from pkjax._wording import counted, listed
from pkjax.components import Categorical, Component, MultivariateNormal, Normal, Product
from pkjax.components.screening import screen
from pkjax.components.table import Position, Table, as_table
from pkjax.fitting.annotated import (
    count_copies,
    for_groups,
    from_copies,
    row_names,
)
from pkjax.kinds.numbers import Kind, Numbers, guess_numbers, is_joint
from pkjax.kinds.redundancy import redundant
from pkjax.model import Mixture
from pkjax.posterior.advice import Advice
from pkjax.posterior.annotation import Annotation
from pkjax.priors import FiniteMixture
from pkjax.run.designs import are_large

_OFTEN_REPEATED = 0.1  # a share of the rows
_SPARING = 0.9  # with a lower p, a shared shape lets one skewed group pass for two


class Choice(NamedTuple):
    """A model, the columns that it takes, what each was taken for, and what else to know."""

    model: Mixture
    table: Table
    columns: dict[str, str]
    notes: list[str]
    annotation: Annotation | None = None


def choose(
    data: Any,
    families: Mapping[str | int, str] | None,
    clusters: int | None,
    annotation: Annotation | None = None,
) -> Choice:
    """The default model for a table. `families` and `clusters` are those of `pk.fit`."""
    table = as_table(data)
    _check_rows(table, clusters, annotation)
    kinds = _as_kinds(table, families)
    names = row_names(table, annotation, kinds)
    guesses, notes = from_copies(lambda own: _sort_columns(own, kinds, names), table, annotation)
    if table.names is None and len(guesses) < table.width:  # so that they can be picked again
        table = replace(table, names=tuple(Position(f"x{j}") for j in range(table.width)))
    choice = model_for(
        table.take(list(guesses), table.flat), list(guesses.values()), clusters, annotation
    )
    return choice._replace(notes=notes + choice.notes)


def model_for(
    table: Table, guesses: list[Numbers], clusters: int | None, annotation: Annotation | None = None
) -> Choice:
    """The same, once each column's kind is settled."""
    _check_rows(table, clusters, annotation)
    finite = FiniteMixture(p=_SPARING, components=clusters)  # type: ignore[call-arg, arg-type]
    prior = for_groups(finite, annotation)
    numeric = sum(guess.kind != Kind.CATEGORY for guess in guesses)
    # A lone column is the same model either way, and its copies can then be tallied exactly.
    is_apart = numeric == 1 and annotation is not None and are_large(annotation.weights)

    def encoded_by(copies: Table) -> tuple[Component, np.ndarray]:
        component = _component(copies, guesses, is_apart)
        if component.hyperpriors.keys() & prior.hyperpriors.keys():  # a part's have a prefix
            component = Product([component], [range(table.width)], columns=table.names)
        encoded = component.encode(table)
        component.units(encoded)  # which refuses a cell that its kind rules out
        return component, encoded.reshape(-1, table.width)

    component, encoded = from_copies(encoded_by, table, annotation)
    names = [column.name for column in component.describe_columns(encoded)]
    notes = _doubts(encoded, numeric, annotation)
    columns = dict(zip(names, map(str, guesses), strict=True))
    return Choice(Mixture(prior, component), table, columns, notes, annotation)


def _check_rows(table: Table, clusters: int | None, annotation: Annotation | None) -> None:
    if (n := count_copies(len(table.cells[0]), annotation)) < 2:
        raise ValueError("There is only one row, and clustering needs at least two. Add rows.")
    if clusters is not None and as_count("clusters", clusters) > n:
        message = f"There are only {n} rows, too few for `clusters={clusters}`. Ask for fewer."
        raise ValueError(Advice.of(message))


def _as_kinds(table: Table, families: Mapping[str | int, str] | None) -> dict[int, Kind]:
    if not isinstance(families, Mapping | None):
        raise ValueError("families must map columns to kinds, as in {'visits': 'count'}.")
    kinds = {}
    for column, name in (families or {}).items():
        if (kind := Kind.named(name)) is None:
            raise ValueError(
                f"families gives {name!r} for {column!r}. Choose from {[*map(str, Kind)]}, or for "
                "any other family build a Mixture and call pk.sample."
            )
        kinds[table.find(str(column) if str(column) in (table.names or ()) else column)] = kind
    return kinds


def _sort_columns(
    table: Table, given: dict[int, Kind], names: dict[int, str]
) -> tuple[dict[int, Numbers], list[str]]:
    numbers, categories, left_out, notes = screen(table, given)
    guesses = dict.fromkeys(categories, Numbers(Kind.CATEGORY))
    for j, kind in given.items():
        if kind != Kind.CATEGORY and j not in numbers:  # which names the cell that is no number
            numbers[j] = table.take([j], flat=True).numbers(allow_missing=True)
    for j, values in numbers.items():
        guesses[j] = guess_numbers(table.names[j] if table.names else None, values, given.get(j))
    guesses = {j: guess for j, guess in guesses.items() if j not in names}
    left_out |= names
    cells = {
        j: _codes(table, j) if guesses[j].kind == Kind.CATEGORY else numbers[j]
        for j in sorted(guesses)
    }
    left_out |= redundant(cells, guesses, {j: table.title(j) for j in guesses}, given)
    reasons = [f"{table.title(j)} ({left_out[j]})" for j in sorted(left_out)]
    if len(left_out) == table.width:
        raise ValueError(
            f"No column can be clustered: {listed(reasons)}. Add columns that vary, or to fit one "
            "anyway name its kind in families=."
        )
    if reasons:
        notes.insert(0, f"Left out: {listed(reasons, 20)}. To fit one, name it in families=.")
    return {j: guesses[j] for j in sorted(guesses) if j not in left_out}, notes


def _codes(table: Table, column: int) -> np.ndarray:
    own = table.take([column], flat=True)
    return Categorical.from_data(own, missing="integrate").encode(own)


def _component(table: Table, guesses: list[Numbers], is_apart: bool) -> Component:
    """One normal family for all the numbers, and one categorical for the rest."""
    places: dict[bool, list[int]] = {}
    for j, guess in enumerate(guesses):
        places.setdefault(guess.kind == Kind.CATEGORY, []).append(j)
    parts: list[Component] = []
    for is_category, place in places.items():
        own = table.take(place, table.flat)
        gaps = own.has_gaps
        options: dict[str, Any] = {"learn": True, "missing": "integrate" if gaps else "refuse"}
        family: Any = Categorical
        if not is_category:
            family = (
                Normal
                if is_apart or not is_joint(len(own.cells[0]), own.width)
                else MultivariateNormal
            )
            kinds, steps = zip(*(guesses[j] for j in place), strict=True)
            options |= {"kinds": kinds, "resolution": steps if any(steps) else None}
        parts.append(family.from_data(own, **options))
    return parts[0] if len(parts) == 1 else Product(parts, [*places.values()], columns=table.names)


def _doubts(x: np.ndarray, numeric: int, annotation: Annotation | None) -> list[str]:
    n, width = count_copies(len(x), annotation), x.shape[1]
    notes, gaps = [], np.isnan(x)
    if gaps.any():
        notes.append(_note_on_gaps(gaps))
    if width > n:
        notes.append(f"With {width} columns for {n} rows, the clusters rest much on the prior.")
    if numeric and not is_joint(n, numeric):
        notes.append(
            f"The {numeric} columns of numbers are too many to learn their correlations, so they "
            "are taken as independent within a cluster. Principal components may serve better."
        )
    if annotation is not None and annotation.weights is not None:
        return notes
    rows = np.nan_to_num(x[:50_000], nan=np.inf)
    repeats = len(rows) - len(np.unique(rows, axis=0))
    if repeats > _OFTEN_REPEATED * len(rows) and repeats > 4 * _repeats_by_chance(rows):
        notes.append(
            f"{repeats / len(rows):.0%} of the rows are duplicates of others, and each counts as "
            "new evidence. If they are copies, drop them."
        )
    return notes


def _note_on_gaps(gaps: np.ndarray) -> str:
    rows, empty = int(gaps.any(1).sum()), int(gaps.all(1).sum())
    note = f"{counted(int(gaps.sum()), 'cell')} in {counted(rows, 'row')} had no value."
    if rows > empty:
        note += " Such a row is clustered by its other cells."
    if empty:
        note += f" For {counted(empty, 'row')} with no value at all, the label is only a guess."
    return note


def _repeats_by_chance(rows: np.ndarray) -> int:
    """Were the columns unrelated. A lone column is taken to repeat by chance unless all do."""
    if rows.shape[1] == 1:
        return len(rows) * int(np.unique(rows, return_counts=True)[1].min() == 1)
    return len(rows) - len(np.unique(np.random.default_rng(0).permuted(rows, axis=0), axis=0))
