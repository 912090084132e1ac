"""What each column holds in each cluster, as the lines of the report's tables."""

from typing import NamedTuple

import numpy as np

from pkjax._wording import counted
from pkjax.cli.selection import Selection, variable_of
from pkjax.data.columns.guessing import rough_kind
from pkjax.data.columns.kind import Numbers
from pkjax.data.io import table_of
from pkjax.posterior.clustering.marks import Labels, parting_power
from pkjax.posterior.columns import Column
from pkjax.posterior.text import percent

_MOST_LEVELS = 8  # beyond these, a column's categories get a table of their own
_WELL_AWAY = 0.5  # in SDs of the whole column


class Cell(NamedTuple):
    """Its `tint`, from 0 to 1, is a share, or how far a mean lies from that of all the rows."""

    text: str
    tint: float = 0.0
    sd: str = ""
    side: str = ""  # "above" or "below", for a mean that lies well away


class ProfileLine(NamedTuple):
    """A cell for each cluster shown, and a last one for all the rows."""

    label: str
    cells: list[Cell]


class Profile(NamedTuple):
    """One column. `every_category` is empty if `lines` has them all."""

    name: str
    power: float
    lines: list[ProfileLine]
    every_category: list[ProfileLine]


def profile(column: Column, labels: Labels, most_clusters: int) -> Profile:
    """Means and SDs, or the shares of the categories, and the share of cells that are missing."""
    every: list[ProfileLine] = []
    if column.levels:
        counts = _with_total(column.counts(labels), most_clusters)
        totals, names = counts.sum(1), [str(level) for level in column.levels]
        lines = [_shares(name, own, totals) for name, own in zip(names, counts.T, strict=True)]
        if len(lines) > _MOST_LEVELS:
            order = np.argsort(-counts[-1], kind="stable")
            every, rest = [lines[code] for code in order], order[_MOST_LEVELS - 1 :]
            others = _shares(counted(len(rest), "other"), counts[:, rest].sum(1), totals)
            lines = [*every[: _MOST_LEVELS - 1], others]
    else:
        lines = [_means(column, labels, most_clusters)]
    if (missing := np.isnan(column.values)).any():
        gaps, sizes = (_with_total(np.bincount(labels, w), most_clusters) for w in (missing, None))
        cells = [Cell(percent(share)) for share in gaps / sizes]
        lines.append(ProfileLine("(missing)", cells))
    return Profile(column.name, parting_power(column, labels), lines, every)


def unfitted_columns(selection: Selection, rows: np.ndarray | slice) -> list[Column]:
    """The numbers and categories that the fit never saw, which may yet explain its clusters."""
    found = []
    for column in selection.table.columns:
        if column.name not in selection.left_out:
            continue
        if not (kind := rough_kind(table_of([column]), 0).kind).can_be_fitted:
            continue
        try:
            variable = variable_of(column, Numbers(kind))
        except ValueError:  # faulty cells may be why it was left out, and the page lists it so
            continue
        cells, seen = (a[selection.fitted][rows] for a in (variable.values, ~variable.missing))
        if variable.is_category:
            values = np.full(len(cells), np.nan)
            levels, values[seen] = np.unique(cells[seen].astype(str), return_inverse=True)
            found.append(Column(column.name, "category", tuple(levels.tolist()), values))
        else:
            found.append(Column(column.name, "real", (), cells))
    return found


def _means(column: Column, labels: Labels, most: int) -> ProfileLine:
    each, whole = column.by_cluster(labels), column.by_cluster(0 * labels)
    means, sds = (np.append(each[what][:most], whole[what]) for what in ("mean", "sd"))
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = np.nan_to_num((means - means[-1]) / sds[-1])
    sides = np.select([gaps > _WELL_AWAY, gaps < -_WELL_AWAY], ["above", "below"], "")
    rounded = column.rounding(labels)
    cells = [
        Cell(rounded(mean), min(abs(gap) / 2, 1), "" if np.isnan(sd) else rounded(sd), side)
        for mean, gap, sd, side in zip(means, gaps, sds, sides, strict=True)
    ]
    return ProfileLine("mean (SD)", cells)


def _shares(label: str, counts: np.ndarray, totals: np.ndarray) -> ProfileLine:
    shares = counts / np.where(totals > 0, totals, np.nan)
    tints = np.append(np.nan_to_num(shares[:-1]), 0)
    return ProfileLine(label, [Cell(percent(s), t) for s, t in zip(shares, tints, strict=True)])


def _with_total(counts: np.ndarray, most: int) -> np.ndarray:
    return np.concatenate([counts[:most], counts.sum(0, keepdims=True)])
