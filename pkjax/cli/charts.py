"""Where the marks of the report's charts go. `charts.html` draws them, and a browser their text."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.ticker import MaxNLocator

from pkjax._wording import counted
from pkjax.posterior.clustering.clustering import Clustering
from pkjax.posterior.columns import Column
from pkjax.posterior.plots.data import bulk
from pkjax.posterior.plots.pairs import best_pairs
from pkjax.posterior.plots.style import PALETTE, sample_rows
from pkjax.posterior.text import Rounding, one_line, width_of

MOST_LEVELS = 20  # on an axis
SURE = 0.8  # a row of less certainty is drawn paler

_MOST_CHARTS = 4
_MOST_DOTS = 3000
_DOTS_OF_EACH_CLUSTER = 5
_MOST_BARS = 60
_LOG_RATIO = 20  # of the largest value to the median, beyond which an axis is logarithmic

# In the units of the SVG.
_WIDTH, _TOP, _BOTTOM, _RIGHT = 480, 30, 310, 456
_LETTER = 7.5


@dataclass(frozen=True)
class _Axis:
    """A column's range, on the scale that it is drawn in, and its labelled ticks."""

    name: str
    low: float
    high: float
    ticks: dict[float, str]
    is_log: bool = False

    @classmethod
    def of(cls, column: Column) -> "_Axis":
        if column.levels:
            names = [_shortened(level, 16) for level in column.levels]
            return cls(column.name, -0.5, len(names) - 0.5, dict(enumerate(names)))
        seen = column.values[~np.isnan(column.values)]
        if seen.min() > 0 and seen.max() / _LOG_RATIO > np.median(seen):
            low, high = np.log10([seen.min(), seen.max()])
            low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)
            powers = _round_numbers(np.floor(low), np.ceil(high), whole=True)
            steps = (1, 3) if high - low < 3 else (1,)
            ticks = {p + np.log10(s): f"{s * 10.0**p:g}" for p in powers for s in steps}
            inside = {at: text for at, text in ticks.items() if low <= at <= high}
            return cls(column.name, low, high, inside, is_log=True)
        _, low, high, _ = bulk(column)
        whole = column.kind == "count"
        margin = max(0.04 * (high - low), 0.5 * whole) or max(abs(low) / 100, 1)
        return cls.linear(column.name, low - margin, high + margin, whole)

    @classmethod
    def linear(cls, name: str, low: float, high: float, whole: bool) -> "_Axis":
        values = _round_numbers(low, high, whole)
        rounded = Rounding.to_place(np.ptp(values) / max(len(values) - 1, 1), max(-low, high))
        ticks = {value: rounded(value) for value in values if low <= value <= high}
        return cls(name, low, high, ticks)

    @property
    def widest_tick(self) -> float:
        return _LETTER * max(map(width_of, self.ticks.values()), default=0)

    @property
    def title(self) -> str:
        return _shortened(self.name, 44) + " (log scale)" * self.is_log

    def along(self, values: np.ndarray) -> Float[np.ndarray, " rows"]:
        """From 0 to 1, for the values that are on the axis."""
        return self.share(np.log10(values) if self.is_log else values)

    def share(self, scaled: Any) -> Any:
        return (scaled - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class _Frame:
    across: _Axis
    up: _Axis

    @property
    def left(self) -> float:
        return max(self.up.widest_tick + 12, 36)

    def x(self, share: Any) -> Any:
        return np.round(self.left + share * (_RIGHT - self.left), 1)

    def y(self, share: Any) -> Any:
        return np.round(_BOTTOM + share * (_TOP - _BOTTOM), 1)

    def drawn(self) -> dict[str, Any]:
        across, up = self.across, self.up
        upright = (across.widest_tick + 4) * len(across.ticks) > _RIGHT - self.left
        return {
            "width": _WIDTH,
            "height": _BOTTOM + 34 + (across.widest_tick if upright else 12),
            "box": {"left": self.left, "right": _RIGHT, "top": _TOP, "bottom": _BOTTOM},
            "upright": upright,
            "x_title": across.title,
            "y_title": up.title,
            "x_ticks": [(self.x(across.share(at)), text) for at, text in across.ticks.items()],
            "y_ticks": [(self.y(up.share(at)), text) for at, text in up.ticks.items()],
        }


def charts(
    columns: list[Column], clustering: Clustering, copies: float = 1
) -> list[dict[str, Any]]:
    """The best-parting pairs, and with room to spare, single columns in the order given.

    Each value stands for so many `copies` of a weighted row.
    """
    columns = [c for c in columns if len(c.levels) <= MOST_LEVELS and not np.isnan(c.values).all()]
    pairs = best_pairs(columns, clustering.labels, _MOST_CHARTS)
    # Charts stand two abreast.
    singles = columns[: len(pairs) % 2 if pairs else 2]
    return [_scatter(*pair, clustering) for pair in pairs] + [
        _histogram(column, clustering.labels, copies) for column in singles
    ]


def _scatter(across: Column, up: Column, clustering: Clustering) -> dict[str, Any]:
    if across.levels and not up.levels:  # names read best beside the upright axis
        across, up = up, across
    frame, labels = _Frame(_Axis.of(across), _Axis.of(up)), clustering.labels
    x, y = frame.across.along(across.values), frame.up.along(up.values)
    rows = np.flatnonzero((x >= 0) & (x <= 1) & (y >= 0) & (y <= 1))
    remarks = _unseen(x + y, len(rows))
    shades = np.minimum(labels, len(PALETTE))
    if len(rows) > _MOST_DOTS:
        # Or a small cluster could be missed.
        few = [rows[shades[rows] == k][:_DOTS_OF_EACH_CLUSTER] for k in range(len(PALETTE))]
        rows = np.union1d(rows[sample_rows(len(rows), _MOST_DOTS)], np.concatenate(few))
        remarks.append(f"A sample of {len(rows):,} rows is drawn.")
    if any(column.levels or column.kind == "count" for column in (across, up)):
        remarks.append("Dots are spread a little, so that equal values do not hide each other.")
    random, groups = np.random.default_rng(0), []
    x = frame.x(frame.across.along(_spread(across, random)).clip(0, 1))
    y = frame.y(frame.up.along(_spread(up, random)).clip(0, 1))
    # The grey of many clusters goes underneath, and otherwise the smaller on top.
    for shade in sorted(np.unique(shades[rows]), key=lambda shade: shade < len(PALETTE)):
        own = rows[shades[rows] == shade]
        groups.append(
            {
                "shade": shade,
                "dots": list(zip(x[own], y[own], clustering.certainty[own] < SURE, strict=True)),
                "middle": _middle(x[own], y[own]) if shade < len(PALETTE) else None,
            }
        )
    return frame.drawn() | {
        "caption": f"{up.name} against {across.name}.",
        "remarks": remarks,
        "radius": round(float(np.clip(60 / max(len(rows), 1) ** 0.5, 1.6, 4)), 1),
        "groups": groups,
        "bars": [],
    }


def _histogram(column: Column, labels: np.ndarray, copies: float) -> dict[str, Any]:
    axis = _Axis.of(column)
    x = axis.along(column.values)
    shown = (x >= 0) & (x <= 1)
    edges = _edges(column, axis, x[shown])
    shades = np.arange(len(PALETTE) + 2)
    counts = np.histogram2d(np.minimum(labels[shown], shades[-2]), x[shown], (shades, edges))[0]
    counts *= copies
    tops = counts.cumsum(0) / (most := 1.05 * counts.sum(0).max())
    frame = _Frame(axis, _Axis.linear("rows", 0, most, whole=True))
    sides = frame.x(edges.clip(0, 1))
    return frame.drawn() | {
        "caption": f"Rows by {column.name}, with the clusters stacked.",
        "remarks": _unseen(x, int(shown.sum())),
        "groups": [],
        "bars": [
            {
                "shade": shade,
                "x": sides[bar],
                "y": frame.y(tops[shade, bar]),
                "width": round(0.94 * (sides[bar + 1] - sides[bar]), 1),
                "height": round(max(counts[shade, bar] / most * (_BOTTOM - _TOP), 0.5), 1),
            }
            for shade, bar in np.argwhere(counts)
        ],
    }


def _edges(column: Column, axis: _Axis, x: np.ndarray) -> Float[np.ndarray, " edges"]:
    """Of the bars, along the axis. Each spans as many recorded steps, or a comb would show."""
    if column.levels:
        return np.linspace(0, 1, len(column.levels) + 1)
    width, gaps = 1 / np.clip(2 * len(x) ** 0.5, 10, _MOST_BARS), np.diff(np.unique(x))
    step = gaps.min() if len(gaps) and not axis.is_log else width
    step = min(step, 3 * width)
    width = step * max(round(width / step), 1)
    return np.arange(x.min() - step / 2, x.max() + width, width)


def _spread(column: Column, random: np.random.Generator) -> Float[np.ndarray, " rows"]:
    if column.levels or column.kind == "count":
        return column.values + random.uniform(-0.3, 0.3, len(column.values))
    return column.values


def _middle(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Where a cluster's number goes: just above its most central dot, which may be its only one."""
    central = np.hypot(x - np.median(x), y - np.median(y)).argmin()
    return x[central], round(y[central] - 6, 1)


def _unseen(places: np.ndarray, shown: int) -> list[str]:
    missing = int(np.isnan(places).sum())
    reasons = {"with a missing cell": missing, "far off the axes": len(places) - missing - shown}
    return [f"Not drawn: {counted(rows, 'row')} {why}." for why, rows in reasons.items() if rows]


def _round_numbers(low: float, high: float, whole: bool) -> np.ndarray:
    locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
    return np.asarray(locator.tick_values(low, high))


def _shortened(text: Any, width: int) -> str:
    """The tables and captions spell it in full."""
    whole = shown = one_line(text, 2 * width)
    while width_of(shown) > width:
        shown = shown[:-1]
    return whole if shown == whole else f"{shown[:-1]}…"
