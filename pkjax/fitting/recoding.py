"""The steps by which `pk.fit` recodes columns that are not plain numbers and categories."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pkjax._wording import counted, listed
from pkjax.components.base import ColumnType
from pkjax.components.recoded.base import Recoding
from pkjax.components.recoded.bounds import Bounds
from pkjax.components.recoded.columns import OTHER, Angles, Dummies, Hurdles
from pkjax.components.recoded.factors import Factors
from pkjax.components.recoded.logarithms import Logarithms
from pkjax.components.recoded.placeholders import Placeholders
from pkjax.data.censoring import Limits
from pkjax.data.columns.angles import emptiest, period_of
from pkjax.data.columns.directions import find_directions
from pkjax.data.columns.dummies import dummy_sets
from pkjax.data.columns.kind import Kind, Numbers
from pkjax.data.columns.numbers import is_joint
from pkjax.data.columns.scales import skewed_amounts
from pkjax.data.columns.ties import placeholders

_FEWEST_FOR_FACTORS = 10  # columns of numbers, of which most must then be idle
_MOST_BUSY = 0.4
_SURE_SHIFT = 4.0  # in standard errors
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Column:
    name: str
    guess: Numbers
    levels: tuple = ()
    limits: tuple[tuple[float, float, int], ...] = ()  # each censored value, its limit and side


@dataclass
class Recoder:
    """Encoded rows and their columns, as the `steps` so far have left them."""

    x: np.ndarray
    columns: list[Column]
    steps: list[Recoding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def apply(self, step: Recoding, changed: Mapping[int, Column]) -> None:
        """The columns that it gives are as their sources were, unless they are `changed`."""
        sources = step.sources(len(self.columns))
        self.columns = [changed.get(place, self.columns[j]) for place, j in enumerate(sources)]
        self.x = step.forward(self.x)
        self.steps.append(step)

    def places(self, *kinds: Kind) -> list[int]:
        return [j for j, column in enumerate(self.columns) if column.guess.kind in kinds]

    @property
    def numeric(self) -> list[int]:
        return [j for j, column in enumerate(self.columns) if column.guess.kind != Kind.CATEGORY]


def recode(
    x: np.ndarray, types: list[ColumnType], guesses: list[Numbers], limits: Mapping[int, Limits]
) -> Recoder:
    """From the encoded rows, or their copies. A plain table gets no steps."""
    columns = [
        Column(own.name, guess, own.levels, tuple(_at_limits(limits.get(j, ()))))
        for j, (own, guess) in enumerate(zip(types, guesses, strict=True))
    ]
    table = Recoder(x.reshape(len(x), -1), columns)
    for add in (
        _open_gaps,
        _unwrap_angles,
        _join_dummies,
        _project,
        _set_masses_apart,
        _widen_bounds,
    ):
        add(table)
    return table


def _at_limits(limits: Limits) -> Iterator[tuple[float, float, int]]:
    return ((code, float(np.nextafter(code, -side * np.inf)), side) for code, side in limits)


def _open_gaps(table: Recoder) -> None:
    masses, changed, found = [], {}, []
    for j, column in enumerate(table.columns):
        if not column.guess.masses:
            continue
        cells = table.x[~np.isnan(table.x[:, j]), j]
        values = placeholders(cells, column.guess.masses, column.guess.step)
        masses += [(j, value, float(np.mean(cells == value))) for value in values]
        found += [f"{column.name!r} has {_cells(table, j, value)}" for value in values]
        rest = tuple(value for value in column.guess.masses if value not in values)
        changed[j] = replace(column, guess=column.guess._replace(masses=rest))
    if masses:
        table.notes.append(
            f"Point masses that stand for a missing cell: {listed(found, 12)}. Such a row is "
            "clustered by its other cells."
        )
        table.apply(Placeholders(tuple(masses)), changed)


def _unwrap_angles(table: Recoder) -> None:
    cuts, changed = [], {}
    for j in table.places(Kind.ANGLE):
        values, column = table.x[:, j], table.columns[j]
        period = period_of(values)
        least, cut = -period / 2 * bool(np.nanmin(values) < 0), emptiest(values, period)
        is_mostly_below = bool((values < cut).sum() > (values >= cut).sum())
        cuts.append((j, period, cut - period * is_mostly_below, least))
        changed[j] = replace(column, guess=Numbers(Kind.MEASUREMENT, column.guess.step))
        table.notes.append(
            f"Column {column.name!r} wraps round, in {'degrees' if period == 360 else 'radians'}. "
            f"Its means are given from {cuts[-1][2]:.3g} to {cuts[-1][2] + period:.3g}."
        )
    if cuts:
        table.apply(Angles(tuple(cuts)), changed)


def _join_dummies(table: Recoder) -> None:
    binary = [j for j, own in enumerate(table.columns) if _is_binary(own.levels)]
    names = {j: table.columns[j].name for j in binary}
    if not (sets := dummy_sets({j: table.x[:, j] for j in binary}, names)):
        return
    step, changed = Dummies(tuple(sets)), {}
    for own in sets:
        levels = [names[j] for j in own]
        changed[step.sources(len(table.columns)).index(own[0])] = Column(
            levels[0], Numbers(Kind.CATEGORY), (*levels, "none of them")
        )
        table.notes.append(
            f"The columns {listed([*map(repr, levels)])} were taken for one category."
        )
    table.apply(step, changed)


def _is_binary(levels: tuple) -> bool:
    return [str(level).removesuffix(".0").casefold() for level in levels] in (
        ["0", "1"],
        ["false", "true"],
    )


def _project(table: Recoder) -> None:
    places, n = table.numeric, len(table.x)
    if len(places) < _FEWEST_FOR_FACTORS:
        return
    x = table.x[:, places]
    skewed, offsets = skewed_amounts(x)
    x[:, skewed] = np.log(x[:, skewed] + offsets)
    centre, spread, loadings, steps, idle = find_directions(x)
    if is_joint(n, len(places)) and 1 - idle > _MOST_BUSY:
        return
    y, (d, k) = np.nan_to_num((x - centre) / spread), loadings.shape
    z = y @ loadings
    left = ((y**2).sum() - (z**2).sum()) / (~np.isnan(x)).sum() * d / max(d - k, 1)
    noise = max(float(left), _LEAST_NOISE)
    # A direction that varied less than the noise would give a row with gaps no density.
    variances, axes = np.linalg.eigh(z.T @ z / n)
    covariance = axes * np.maximum(variances, noise) @ axes.T
    step = Factors(tuple(places), centre, spread, loadings, noise, covariance)
    if len(skewed):
        rest = (y[:, skewed] - z @ loadings[skewed].T) * spread[skewed]
        variances = np.mean(rest**2, 0, where=~np.isnan(x[:, skewed]))
        table.apply(Logarithms(tuple(places[j] for j in skewed), offsets, variances), {})
        table.notes.append(f"The logarithm was taken of {counted(len(skewed), 'skewed column')}.")
    kinds = [Numbers(Kind.MEASUREMENT, float(own)) for own in steps]
    table.apply(step, {j: Column(f"direction {j}", kind) for j, kind in enumerate(kinds)})
    table.notes.append(
        f"The {d:,} columns of numbers were clustered in the {counted(k, 'direction')} with any "
        "structure. The rest is taken for noise that all clusters share."
    )


def _set_masses_apart(table: Recoder) -> None:
    masses: list[tuple[int, tuple[float, ...]]] = []
    changed, found = {}, []
    for j, column in enumerate(table.columns):
        limits = {value: _limit_at(table, j, value) for value in column.guess.masses}
        censored = tuple((value, *limit) for value, limit in limits.items() if limit)
        table.columns[j] = replace(column, limits=column.limits + censored)
        if values := tuple(value for value, limit in limits.items() if not limit):
            levels = (OTHER, *(f"{value:.15g}" for value in values))
            changed[len(table.columns) + len(masses)] = Column(
                column.name, Numbers(Kind.CATEGORY), levels
            )
            masses.append((j, values))
            found += [f"{column.name!r} has {_cells(table, j, value)}" for value in values]
    if masses:
        table.notes.append(
            f"Point masses: {listed(found, 12)}. Each cluster has its own chance of such a value, "
            "which is kept out of its loc and scale."
        )
        table.apply(Hurdles(tuple(masses)), changed)


def _cells(table: Recoder, j: int, value: float) -> str:
    return f"{value:.6g} in {np.mean(table.x[:, j] == value):.1%} of its cells"


def _limit_at(table: Recoder, j: int, value: float) -> tuple[float, int] | None:
    """The limit and the side, if a mass is a floor or a ceiling that the other columns foretell.

    A chance of its own would take no account of them, so the mass would be a cluster after all.
    """
    cells, others = table.x[:, j], [k for k in table.numeric if k != j]
    at, rest = cells == value, ~np.isnan(cells) & ~np.isin(cells, table.columns[j].guess.masses)
    side = int(value > cells[rest].max()) - int(value < cells[rest].min())
    if not side or not others or rest.sum() < 2 * len(others) + 10:
        return None
    ranks = np.c_[np.ones(len(cells)), _ranks(table.x[:, others])]
    own = _ranks(cells[rest, None])[:, 0]
    foretold = ranks @ np.linalg.lstsq(ranks[rest], own)[0]
    # The rest of the column must depend on the others too, or the mass is a group apart.
    strength = foretold[rest].var() / own.var() * rest.sum()
    shift = (foretold[at].mean() - foretold[rest].mean()) / max(foretold.std(), 1e-12)
    if strength < len(others) + _SURE_SHIFT**2 or side * shift * np.sqrt(at.sum()) < _SURE_SHIFT:
        return None
    return float(cells[rest].max() if side > 0 else cells[rest].min()), side


def _ranks(x: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata

    return np.nan_to_num(rankdata(x, axis=0, nan_policy="omit") / (~np.isnan(x)).sum(0), nan=0.5)


def _widen_bounds(table: Recoder) -> None:
    limits, grids, found = [], [], []
    for j, column in enumerate(table.columns):
        limits += [(j, *limit) for limit in column.limits]
        grids += [(j, *grid, column.guess.step) for grid in column.guess.grids]
        found += [
            f"{column.name!r} is {'below' if side < 0 else 'above'} {limit:.6g} in "
            f"{np.mean(table.x[:, j] == value):.1%} of its cells"
            for value, limit, side in column.limits
        ]
    if found:
        table.notes.append(f"Censored cells: {listed(found, 12)}. They count only as bounds.")
    if limits or grids:
        table.apply(Bounds(tuple(limits), tuple(grids)), {})
