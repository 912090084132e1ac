"""Pictures of a posterior. Each panel draws on any axis, and changes no matplotlib setting."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator
from scipy.cluster import hierarchy

from pkjax._wording import counted
from pkjax.components.rows import Data
from pkjax.generative import prior_num_clusters
from pkjax.posterior.clustering.clustering import Clustering
from pkjax.posterior.columns import columns_of, renamed
from pkjax.posterior.plots.data import plot_data
from pkjax.posterior.plots.plotted import Plotted
from pkjax.posterior.plots.regression import plot_regression
from pkjax.posterior.plots.style import (
    ACCENT,
    INK,
    MOST_DRAWS,
    PALETTE,
    colours,
    finish,
    sample_rows,
)
from pkjax.posterior.plots.tree import plot_tree

_SIMILARITY_ROWS = 400
_TRACED_CHAINS = 4
_TRACED_UNKNOWNS = 2  # in the figure of all panels
_TRACED_LABELS = 2**23  # draws x rows behind a trace of the log-likelihood,
_TRACED_BOUNDS = 2**16  # and where rows have missing or whole cells, which cost far more
_TRACE_TITLES = {
    "num_clusters": "clusters",
    "largest_cluster": "largest cluster",
    "log_likelihood": "log-likelihood",
}


def plot(
    post: Plotted,
    kind: str | None,
    ax: Axes | None,
    names: Sequence[str] | None,
    clustering: Clustering | None,
    quantity: str,
    regressed: tuple[str | int | None, str | int | None],
) -> Figure | Axes:
    """What `Posterior.plot` documents."""
    columns = renamed(columns_of(post.model.component, post.data), names)
    panels: dict[str, Callable[[Axes], None]] = {
        "data": lambda ax: plot_data(ax, post, columns, post._clustering(clustering)),
        "num_clusters": lambda ax: _num_clusters(ax, post),
        "similarity": lambda ax: _similarity(ax, post, post._clustering(clustering)),
        "trace": lambda ax: _trace(ax, post, quantity),
        "tree": lambda ax: plot_tree(ax, post._tree),
        "regression": lambda ax: plot_regression(ax, post, columns, *regressed),
    }
    _check_choice("kind", kind or "data", list(panels))
    _check_choice("quantity", quantity, [*_TRACE_TITLES, *_unknowns(post)])
    if kind is not None or ax is not None:
        ax = _new_figure(6.4, 4.2).subplots() if ax is None else ax
        panels[kind or "data"](ax)
        return ax

    figure = _new_figure(11.5, 8.2)
    grid = figure.add_gridspec(2, 1)
    upper = grid[0].subgridspec(1, 2, width_ratios=[3, 2])
    lower = grid[1].subgridspec(1, 2, width_ratios=[2, 3])
    for name, place in {"data": upper[0], "num_clusters": upper[1], "similarity": lower[0]}.items():
        panels[name](figure.add_subplot(place))
    quantities = list(
        dict.fromkeys([quantity, "log_likelihood", *_unknowns(post)[:_TRACED_UNKNOWNS]])
    )
    stack = lower[1].subgridspec(len(quantities), 1).subplots(sharex=True, squeeze=False)[:, 0]
    for axis, name in zip(stack, quantities, strict=True):
        _trace(axis, post, name, titled=axis is stack[0])
        axis.label_outer()
    return figure


def _unknowns(post: Plotted) -> list[str]:
    return [name for name in post._traces.scalars if name not in _TRACE_TITLES]


def _new_figure(width: float, height: float) -> Figure:
    import matplotlib.pyplot as plt  # so that notebooks and `plt.show` find it

    return plt.figure(
        figsize=(width, height), layout=ConstrainedLayoutEngine(h_pad=0.1, w_pad=0.12)
    )


def _check_choice(name: str, value: str, choices: list[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, but is {value!r}.")


def _num_clusters(ax: Axes, post: Plotted) -> None:
    values, counts = np.unique(post.num_clusters, return_counts=True)
    ax.bar(values, counts / counts.sum(), width=0.85, color=PALETTE[0], label="posterior")
    noun = "components" if post._merges(None) else "clusters"
    low, high, title = values[0], values[-1], f"Number of {noun}"
    try:
        prior = np.asarray(prior_num_clusters(post.model.prior, len(post.data)))
    except ValueError:  # past the limits of that calculation
        title += " (its prior is not available)"
    else:
        first, last = 1 + np.searchsorted(np.cumsum(prior), [0.005, 0.99])
        low, high = min(low, first), min(max(high, last), 4 * high + 10, len(prior))
        k = np.arange(low, high + 1)
        marker = "o" if len(k) <= 60 else ""
        ax.plot(k, prior[k - 1], color=ACCENT, marker=marker, markersize=3, lw=1.2, label="prior")
    ax.set_xlim(low - 1, high + 1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(ax, title, noun, "probability", legend=True)


def _similarity(ax: Axes, post: Plotted, clustering: Clustering) -> None:
    rows = sample_rows(len(post.data), _SIMILARITY_ROWS)
    together, labels = post.similarity(rows, max_draws=MOST_DRAWS), clustering.labels[rows]
    order = np.zeros(1, int)
    if len(rows) > 1:
        apart = 1 - together[np.triu_indices(len(rows), 1)]
        order = hierarchy.leaves_list(hierarchy.linkage(apart, "average", optimal_ordering=True))
        order = order[np.argsort(labels[order], kind="stable")]
    shades = LinearSegmentedColormap.from_list("together", ["white", PALETTE[0], INK])
    image = ax.imshow(
        together[np.ix_(order, order)], cmap=shades, vmin=0, vmax=1, interpolation="nearest"
    )
    scale = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    scale.outline.set_visible(False)
    scale.ax.tick_params(labelsize=9, length=0)
    key = ax.inset_axes((0, -0.04, 1, 0.028))
    key.imshow(colours(labels[order])[None], aspect="auto", interpolation="nearest")
    key.set_axis_off()
    shown = "rows" if len(rows) == len(post.data) else f"{len(rows)} of {len(post.data):,} rows"
    finish(ax, "Probability of sharing a cluster", f"{shown}, ordered by cluster", "")
    ax.set(xticks=[], yticks=[])
    ax.xaxis.labelpad = 16
    ax.spines[:].set_visible(True)


def _trace(ax: Axes, post: Plotted, quantity: str, titled: bool = True) -> None:
    chains = len(post.num_clusters)
    if quantity == "log_likelihood":
        has_bounds = isinstance(post.model.component.as_queries(post.data), Data)
        most = _TRACED_BOUNDS if has_bounds else _TRACED_LABELS
        stride = -(-post.labels[:_TRACED_CHAINS].size // most)
        some = post._thinned(_TRACED_CHAINS, stride)
        draws, trace = some.stored_draws, some.log_likelihood()
    else:
        trace = post._traces.scalars[quantity]
        draws = np.arange(trace.shape[1])
    marker = "o" if len(draws) < 20 else ""
    for chain, colour in zip(trace[:_TRACED_CHAINS], PALETTE, strict=False):
        ax.plot(draws, chain, color=colour, lw=0.7, alpha=0.75, marker=marker, markersize=3)
    title = f"Traces of {counted(chains, 'chain')}"
    if chains > _TRACED_CHAINS:
        title = f"Traces of {_TRACED_CHAINS} of {chains:,} chains"
    if len(trace) > _TRACED_CHAINS:
        ax.plot(draws, trace.mean(0), color=INK, lw=1.5, marker=marker, label="mean of all chains")
    if trace.dtype.kind != "f":
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    legend = titled and len(trace) > _TRACED_CHAINS
    name = _TRACE_TITLES.get(quantity, quantity)
    if quantity in _TRACE_TITLES and post._merges(None):
        name = name.replace("cluster", "component")
    finish(ax, title if titled else "", "draw", name, legend)
