"""One column against another, with its conditional mean and the range of a new cell."""

import numpy as np
from matplotlib.axes import Axes

from pkjax.data.table import find_column
from pkjax.posterior.columns import Column, columns_of
from pkjax.posterior.plots.plotted import Plotted
from pkjax.posterior.plots.style import ACCENT, GREY, PALETTE, finish

_POINTS = 60
_MOST_ROWS = 5000


def plot_regression(
    ax: Axes, post: Plotted, shown: list[Column], column: str | int | None, given: str | int | None
) -> None:
    """By default the last column against the first. The others are summed out."""
    columns = columns_of(post.model.component, post.data)
    names = tuple(own.name for own in columns)
    y = len(names) - 1 if column is None else find_column(column, names, len(names))
    x = int(y == 0) if given is None else find_column(given, names, len(names))
    if x == y or x >= len(names) or columns[x].levels or columns[y].levels:
        raise ValueError("This plot needs two columns of numbers. Name them by column= and given=.")
    grid = np.linspace(np.nanmin(columns[x].values), np.nanmax(columns[x].values), _POINTS)
    covariates = {
        names[x]: (grid := np.unique(grid.round()) if columns[x].kind == "count" else grid)
    }
    ends = post.quantile([[0.025], [0.975]], y, covariates=covariates, max_draws=200)
    ax.fill_between(grid, *ends, color=PALETTE[0], alpha=0.15, linewidth=0, label="95% of new rows")
    band = post.conditional_mean_band(covariates, column=y)
    ax.fill_between(grid, *band, color=ACCENT, alpha=0.35, linewidth=0, label="95% band")
    ax.plot(grid, post.conditional_mean(covariates, column=y), color=ACCENT, label="mean")
    some = np.s_[:: -(-len(post.data) // _MOST_ROWS)]
    ax.scatter(columns[x].values[some], columns[y].values[some], s=9, color=GREY, linewidth=0)
    finish(ax, "Density regression", shown[x].name, shown[y].name, legend=True)
