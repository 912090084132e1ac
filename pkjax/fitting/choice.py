"""The model that `pk.fit` chooses for a table, and its account of that choice."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pkjax._advice import Advice
from pkjax._checks import as_count
from pkjax._wording import counted, listed
from pkjax.components import Categorical, Component, MultivariateNormal, Normal, Product
from pkjax.components.poisson import Poisson
from pkjax.components.recoded.bounds import Bounds
from pkjax.components.recoded.family import RecodedFamily
from pkjax.data.annotation import Annotation, count_copies
from pkjax.data.censoring import with_limits_encoded
from pkjax.data.columns.guessing import Described, codes_of, describe
from pkjax.data.columns.kind import FITTED, Kind, Numbers
from pkjax.data.columns.numbers import is_joint
from pkjax.data.copies import originals
from pkjax.data.table import Position, Table, as_table
from pkjax.data.weights import SEEN_COPIES, rows_then_copies, shuffled
from pkjax.fitting.recoding import Recoder, recode
from pkjax.model import Mixture
from pkjax.priors import FiniteMixture, Hierarchical, Prior
from pkjax.run.sampler_choice import are_large

_CURES = {
    "left out": "To fit it, name it in families=.",
    "fitted": "If that is wrong, drop it or name it in families=.",
    "codes": "If it means missing, put NaN there.",
    "mark": "If it means missing, put None there.",
}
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
    families: Mapping[str | int, Any] | None,
    clusters: int | None,
    annotation: Annotation | None = None,
    prior: Prior | None = None,
) -> Choice:
    """The default model for a table. `families`, `clusters` and `prior` are those of `pk.fit`."""
    table = as_table(data)
    _check_rows(table, clusters, annotation)
    given, fixed = _as_kinds(table, families)
    described = describe(table, given, weights=annotation.weights if annotation else None)
    kinds, notes = described.kinds, _account(table, described)
    if table.names is None and len(kinds) < table.width:  # so that they can be picked again
        table = replace(table, names=tuple(Position(f"x{j}") for j in range(table.width)))
    fixed = {place: fixed[j] for place, j in enumerate(kinds) if j in fixed}
    fitted = table.take([*kinds], table.flat)
    choice = model_for(fitted, [*kinds.values()], clusters, annotation, fixed, prior)
    return choice._replace(notes=notes + choice.notes)


def model_for(
    table: Table,
    guesses: list[Numbers],
    clusters: int | None,
    annotation: Annotation | None = None,
    fixed: Mapping[int, Any] = {},
    prior: Prior | None = None,
) -> Choice:
    """The same, once each column's kind is settled. Some may have a family with a `fixed` base."""
    _check_rows(table, clusters, annotation)
    prior = _prior_for(prior, clusters, annotation)
    if fixed:  # whose families take the cells as they stand
        guesses = [_as_it_stands(guess) for guess in guesses]
        table = replace(table, flat=True) if table.width == 1 else table
    plain, limits = (table, {}) if fixed else with_limits_encoded(table)
    notes: list[str] = []
    if not (annotation and annotation.weights is not None):
        annotation, notes = _without_copies(plain, guesses, annotation)
    is_tallied = are_large(annotation.weights if annotation else None)

    def encoded_by(copies: Table) -> tuple[Component, np.ndarray, list[str]]:
        component = _component(_without_masses(copies, guesses), guesses, fixed, is_tallied)
        recoded = None
        if not fixed:
            reader = component.allowing_gaps()
            x = reader.encode(copies)
            recoded = recode(x, reader.describe_columns(x), guesses, limits)
        if recoded and recoded.steps:
            component = _recoded_family(recoded, is_tallied)
        if component.hyperpriors.keys() & prior.hyperpriors.keys():  # a part's have a prefix
            places = [range(component.row_shape[0] if component.row_shape else 1)]
            component = Product([component], places, columns=component.columns)
        if recoded and recoded.steps:
            component = RecodedFamily(reader, tuple(recoded.steps), component, columns=table.names)
        encoded = component.encode(table)
        component.units(encoded)  # which refuses a cell that its kind rules out
        return component, encoded.reshape(-1, table.width), recoded.notes if recoded else []

    component, encoded, recodings = _from_copies(encoded_by, plain, annotation)
    names = [column.name for column in component.describe_columns(encoded)]
    columns = {
        name: f"{fixed[j].__name__}, with a fixed base" if j in fixed else str(guesses[j])
        for j, name in enumerate(names)
    }
    notes += [*recodings, *_doubts(encoded, annotation, not recodings)]
    return Choice(Mixture(prior, component), table, columns, notes, annotation)


def _as_it_stands(guess: Numbers) -> Numbers:
    is_odd = guess.kind == Kind.ANGLE or any(value <= 0 or value % 1 for value in guess.masses)
    return Numbers(Kind.MEASUREMENT if is_odd else guess.kind, guess.step)


def _without_masses(table: Table, guesses: list[Numbers]) -> Table:
    own = {j: table.rough_numbers(j) for j, guess in enumerate(guesses) if guess.masses}
    return table.with_cells(
        {j: np.where(np.isin(x, guesses[j].masses), np.nan, x) for j, x in own.items()}
    )


def _without_copies(
    table: Table, guesses: list[Numbers], annotation: Annotation | None
) -> tuple[Annotation | None, list[str]]:
    """With a weight of zero for each row that is a copy, and a note of them."""
    columns = [
        codes_of(table, j) if guess.kind == Kind.CATEGORY else table.rough_numbers(j)
        for j, guess in enumerate(guesses)
    ]
    said = annotation.arrays.values() if annotation else ()
    if (first := originals(np.stack([*columns, *said], 1))) is None:
        return annotation, []
    is_first = first == np.arange(len(first))
    note = (
        f"{counted(int((~is_first).sum()), 'row')} were exact copies of others, beyond any chance. "
        f"The {is_first.sum():,} distinct rows were fitted, and each copy has its row's label. "
        "If every copy is an observation, say so with weights of 1."
    )
    return replace(annotation or Annotation(), weights=is_first.astype(int), originals=first), [
        note
    ]


def _recoded_family(recoded: Recoder, is_tallied: bool) -> Component:
    cells = {
        f"{j} {column.name}": np.array([*column.levels, None], object)[
            np.nan_to_num(values, nan=-1).astype(int)
        ]
        if column.levels
        else values
        for j, (column, values) in enumerate(zip(recoded.columns, recoded.x.T, strict=True))
    }
    levels = tuple(column.levels or None for column in recoded.columns)
    table = replace(as_table(cells), names=None, categories=levels)
    guesses, has_bounds = (
        [own.guess for own in recoded.columns],
        isinstance(recoded.steps[-1], Bounds),
    )
    return _component(table, guesses, {}, is_tallied, has_bounds)


def _prior_for(prior: Prior | None, clusters: int | None, annotation: Annotation | None) -> Prior:
    if prior is not None and clusters is not None:
        raise ValueError(Advice.of("`clusters` sets a prior of its own. Give it or `prior`."))
    if not isinstance(prior, Prior | None):
        raise ValueError(f"prior must be one such as PitmanYor(0.3, 1.0), but is {prior!r}.")
    if prior is None:
        prior = FiniteMixture(p=_SPARING, components=clusters)  # type: ignore[call-arg, arg-type]
    if annotation is None or annotation.groups is None or isinstance(prior, Hierarchical):
        return prior
    from numpyro.distributions import LogNormal

    # The groups may be anything from unrelated to all alike, so the data set the concentration.
    return Hierarchical(prior, LogNormal(1.5, 2.0))  # type: ignore[call-arg]


def _from_copies(make: Callable[[Table], Any], table: Table, annotation: Annotation | None) -> Any:
    """What `make` makes of the table with its rows repeated by their weights."""
    if annotation is None or annotation.weights is None:
        return make(table)
    try:
        return make(table.with_rows(shuffled(annotation.stand_ins(SEEN_COPIES, least=1))))
    except ValueError:
        # A row of weight zero may have a gap or a level that no other has, and must be labelled.
        # With every row once in its own place, an error also names the right one.
        return make(table.with_rows(rows_then_copies(annotation.weights)))


def _check_rows(table: Table, clusters: int | None, annotation: Annotation | None) -> None:
    if (n := count_copies(len(table.cells[0]), annotation)) < 2:
        raise ValueError("There is only one row, and clustering needs at least two. Add rows.")
    if clusters is not None and as_count("clusters", clusters) > n:
        message = f"There are only {n} rows, too few for `clusters={clusters}`. Ask for fewer."
        raise ValueError(Advice.of(message))


def _as_kinds(table: Table, families: Any) -> tuple[dict[int, Kind], dict[int, Any]]:
    """The kind of each column that `families` names, and the class of any with a fixed base."""
    if not isinstance(families, Mapping | None):
        raise ValueError("families must map columns to kinds, as in {'visits': 'count'}.")
    kinds, fixed = {}, {}
    for column, family in (families or {}).items():
        j = table.find(str(column) if str(column) in (table.names or ()) else column)
        if family in (Normal, MultivariateNormal, Poisson, Categorical):
            fixed[j] = family
            family = {Poisson: Kind.COUNT, Categorical: Kind.CATEGORY}.get(family, Kind.MEASUREMENT)
        if (kind := Kind.named(family)) is None:
            raise ValueError(
                f"families gives {family!r} for {column!r}. Choose from {[*map(str, FITTED)]}, or "
                "for any other family build a Mixture and call pk.sample."
            )
        kinds[j] = kind
    return kinds, fixed


def _account(table: Table, described: Described) -> list[str]:
    """What was left out, and what was taken one way and might be meant another."""
    reasons = [f"{table.title(j)} ({why})" for j, why in sorted(described.left_out.items())]
    if not described.kinds:
        raise ValueError(
            f"No column can be clustered: {listed(reasons)}. Add columns that vary, or to fit one "
            "anyway name its kind in families=."
        )
    notes = [f"Left out: {listed(reasons, 20)}. To fit one, name it in families=."] * bool(reasons)
    for doubt in described.doubts:
        title = table.title(doubt.column)
        notes.append(f"{title[0].upper()}{title[1:]} {doubt.said}. {_CURES[doubt.about]}")
    return notes


def _component(
    table: Table,
    guesses: list[Numbers],
    fixed: Mapping[int, Any],
    is_tallied: bool,
    has_bounds: bool = False,
) -> Component:
    """One normal family for the numbers, one categorical, and one for each fixed base."""
    places: dict[Any, list[int]] = {}
    for j, guess in enumerate(guesses):
        places.setdefault(fixed.get(j, guess.kind == Kind.CATEGORY), []).append(j)
    parts: list[Component] = []
    for family, place in places.items():
        own = table.take(place, table.flat)
        is_learned = isinstance(family, bool)
        has_gaps = (own if is_learned or family is MultivariateNormal else table).has_gaps
        options: dict[str, Any] = {"missing": "integrate" if has_gaps else "refuse"}
        if family is False:
            # A lone column is the same model either way, and its copies can be tallied exactly.
            is_lone = is_tallied and own.width == 1
            family = (
                MultivariateNormal
                if is_joint(len(own.cells[0]), own.width) and not is_lone
                else Normal
            )
            kinds = [
                Kind.MEASUREMENT if guesses[j].kind == Kind.ANGLE else guesses[j].kind
                for j in place
            ]
            steps = tuple(guesses[j].step for j in place)
            options |= {"kinds": kinds, "resolution": steps if any(steps) or has_bounds else None}
            options |= {"missing": "integrate"} if has_bounds else {}
        family = Categorical if family is True else family
        parts.append(family.from_data(own, learn=is_learned, **options))
    return parts[0] if len(parts) == 1 else Product(parts, [*places.values()], columns=table.names)


def _doubts(x: np.ndarray, annotation: Annotation | None, is_plain: bool) -> list[str]:
    n, width = count_copies(len(x), annotation), x.shape[1]
    notes = [_note_on_gaps(gaps)] if (gaps := np.isnan(x)).any() else []
    if width > n and is_plain:
        notes.append(f"With {width} columns for {n} rows, the clusters rest much on the prior.")
    return notes


def _note_on_gaps(gaps: np.ndarray) -> str:
    rows, empty = int(gaps.any(1).sum()), int(gaps.all(1).sum())
    note = f"{counted(int(gaps.sum()), 'cell')} in {counted(rows, 'row')} had no value."
    if rows > empty:
        note += " Such a row is clustered by its other cells."
    if empty:
        note += f" For {counted(empty, 'row')} with no value at all, the label is only a guess."
    return note
