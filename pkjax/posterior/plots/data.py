"""The picture of the data: with a density, with a regression line, or coloured by cluster."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pkjax._wording import counted
from pkjax.components.regression import LinearRegression
from pkjax.posterior.clustering.clustering import Clustering
from pkjax.posterior.columns import Column
from pkjax.posterior.plots.plotted import Plotted
from pkjax.posterior.plots.style import (
    AS_TEXT,
    FAINT,
    INK,
    MOST_DRAWS,
    PALETTE,
    colours,
    finish,
    sample_rows,
)
from pkjax.posterior.text import one_line

_GRID = 400
_MOST_MARKS = 5000
_MOST_TICKS = 25


def plot_data(ax: Axes, post: Plotted, columns: list[Column], clustering: Clustering) -> None:
    """Choose the picture that suits the columns."""
    component = post.model.component
    if isinstance(component, LinearRegression):
        _regression(ax, post, columns, component.response_index(len(columns)), clustering)
    elif len(columns) > 1:
        ranked = sorted(
            range(len(columns)), key=lambda j: _rank(columns[j], clustering), reverse=True
        )
        across, up = sorted(ranked[:2], key=lambda j: (columns[j].kind != "covariate", j))
        _scatter(ax, columns[across], columns[up], clustering)
    elif np.isnan(columns[0].values).all():
        finish(ax, "Every cell is missing", columns[0].name, "")
    elif columns[0].kind == "real":
        _density(ax, post, columns[0], clustering)
    else:
        _probabilities(ax, post, columns[0], clustering)


def _density(ax: Axes, post: Plotted, column: Column, clustering: Clustering) -> None:
    values, low, high, title = bulk(column)
    margin = 0.12 * (high - low) or 3 * float(np.squeeze(post._units.scale))
    # Denser where the data are, so that a narrow cluster is not stepped over.
    crowded = np.quantile(values, np.linspace(0, 1, _GRID // 4))
    grid = np.union1d(np.linspace(low - margin, high + margin, _GRID), crowded)
    bins = int(np.clip(3.5 * len(values) ** 0.5, 10, 120))
    edges = np.linspace(low - margin, high + margin, bins + 1)
    heights = np.histogram(values, edges)[0] / (_seen(column) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color=FAINT, label="data")
    curve = post.density(grid, max_draws=MOST_DRAWS)
    _curve(ax, grid, curve, post.density_band(grid, max_draws=MOST_DRAWS), "posterior mean")
    _rug(ax, column, clustering)
    ax.set_xlim(grid[0], grid[-1])
    finish(ax, f"Predictive density{title}", column.name, "density", legend=True)


def _probabilities(ax: Axes, post: Plotted, column: Column, clustering: Clustering) -> None:
    values, low, high, title = bulk(column)
    if column.levels:
        low, high = 0, len(column.levels) - 1
    else:
        low, high = max(low - 2, min(low, 0)), high + 2
    step = (high - low) // (_GRID // 4) + 1 if not column.levels else 1
    edges = np.arange(low, high + step + 1, step) - 0.5
    grid = np.floor((edges[:-1] + edges[1:]) / 2)
    heights = np.histogram(values, edges)[0] / (_seen(column) * step)
    ax.bar(edges[:-1] + step / 2, heights, width=0.85 * step, color=FAINT, label="data")
    points = np.array(column.levels, object) if column.levels else grid
    band = post.density_band(points, max_draws=MOST_DRAWS)
    ax.vlines(grid, *band, color=PALETTE[0], alpha=0.55, lw=3, label="95% band")
    mean = post.density(points, max_draws=MOST_DRAWS)
    ax.plot(grid, mean, "o", color=INK, markersize=3.5, label="posterior mean")
    if not column.levels:
        _rug(ax, column, clustering)
    ax.set_xlim(edges[0], edges[-1])
    _tick(ax.xaxis, column)
    finish(ax, f"Predictive probabilities{title}", column.name, "probability", legend=True)


def _regression(
    ax: Axes, post: Plotted, columns: list[Column], response: int, clustering: Clustering
) -> None:
    covariates = np.delete(post.data, response, axis=1)
    across = columns[response == 0]
    grid = np.tile(covariates.mean(0), (_GRID // 4, 1))
    grid[:, 0] = np.linspace(across.values.min(), across.values.max(), len(grid))
    mean = post.conditional_mean(grid, max_draws=MOST_DRAWS)
    name = (
        "mean response" if len(columns) == 2 else "mean response, other covariates at their means"
    )
    _curve(ax, grid[:, 0], mean, post.conditional_mean_band(grid, max_draws=MOST_DRAWS), name)
    _scatter(ax, across, columns[response], clustering)


def _scatter(ax: Axes, across: Column, up: Column, clustering: Clustering) -> None:
    rows = sample_rows(len(across.values), _MOST_MARKS)
    rows = rows[~np.isnan(across.values[rows] + up.values[rows])]
    random = np.random.default_rng(0)
    # Whole numbers would hide each other.
    x, y = (
        column.values[rows]
        + random.uniform(-0.25, 0.25, len(rows)) * (column.kind in ("count", "category"))
        for column in (across, up)
    )
    paint = colours(clustering.labels[rows])
    paint[:, 3] = 0.15 + 0.7 * clustering.certainty[rows]
    ax.scatter(x, y, s=np.clip(9000 / max(len(rows), 1), 5, 30), c=paint, linewidths=0)
    for k, size in enumerate(clustering.sizes[:6]):
        ax.plot([], [], "o", color=PALETTE[k], markersize=5, label=f"cluster {k} ({size:,})")
    _tick(ax.xaxis, across)
    _tick(ax.yaxis, up)
    title = f"{counted(clustering.num_clusters, 'cluster')}, paler where less certain"
    if len(rows) < len(across.values):
        title += f" ({len(rows):,} of {len(across.values):,} rows)"
    finish(ax, title, across.name, up.name, legend=True)


def _curve(ax: Axes, grid: np.ndarray, mean: np.ndarray, band: Any, name: str) -> None:
    ax.fill_between(grid, *band, color=PALETTE[0], alpha=0.28, lw=0, label="95% band", zorder=2)
    ax.plot(grid, mean, color=INK, lw=1.6, label=name)


def _rug(ax: Axes, column: Column, clustering: Clustering) -> None:
    """A mark below the axis's zero for each row, in its cluster's colour."""
    rows, top = sample_rows(len(column.values), _MOST_MARKS // 5), ax.get_ylim()[1]
    paint = colours(clustering.labels[rows])
    ax.vlines(column.values[rows], -0.06 * top, -0.015 * top, colors=paint.tolist(), lw=1.1)
    ax.set_ylim(-0.075 * top, top)


def _tick(axis: Any, column: Column) -> None:
    if column.levels:
        places = range(0, len(column.levels), len(column.levels) // _MOST_TICKS + 1)
        texts = [one_line(column.levels[code], 16) for code in places]
        crowded = axis.axis_name == "x" and sum(map(len, texts)) > 50
        axis.set_ticks(places, texts, rotation=90 * crowded, **AS_TEXT)
    elif column.kind == "count":
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _seen(column: Column) -> int:
    return int(np.count_nonzero(~np.isnan(column.values)))


def bulk(column: Column) -> tuple[np.ndarray, float, float, str]:
    """The values but for any so wild as to flatten the rest; their range; and words for a title."""
    values = column.values[~np.isnan(column.values)]
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    reach = 10 * (high - low) if high > low and not column.levels else np.inf
    near = values[(low - reach <= values) & (values <= high + reach)]
    beyond = len(values) - len(near)
    return near, near.min(), near.max(), f" ({counted(beyond, 'row')} off the axis)" * (beyond > 0)


def _rank(column: Column, clustering: Clustering) -> tuple[bool, float]:
    """Numbers before categories, and then the share of the variance that the clusters explain."""
    seen = ~np.isnan(column.values)
    if not seen.any() or np.ptp(column.values[seen]) == 0:
        return False, 0.0
    means = column._replace(levels=()).by_cluster(clustering.labels)["mean"]
    return not column.levels, means[clustering.labels[seen]].var() / column.values[seen].var()
