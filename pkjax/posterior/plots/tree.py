"""The tree of components, as a dendrogram."""

import numpy as np
from matplotlib.axes import Axes

from pkjax._wording import counted
from pkjax.posterior.clustering.tree import Tree
from pkjax.posterior.plots.style import ACCENT, INK, finish

_DEEPEST = 1e-3
_LABELLED_LEAVES = 30


def plot_tree(ax: Axes, tree: Tree) -> None:
    """A join is drawn at the depth of its valley, or at that of a deeper one before it."""
    depths = np.minimum.accumulate([1.0, *(join.depth for join in tree.joins)])[1:]
    depths = np.maximum(depths, _DEEPEST)
    # From the root down, so that each branch's leaves stand together.
    order = np.lexsort([tree.branches(joins) for joins in range(len(tree.joins) + 1)])
    tips = dict(zip(order, ((float(x), 1.0) for x in range(tree.size)), strict=True))
    for made, (join, depth) in enumerate(zip(tree.joins, depths, strict=True)):
        one, other = tree.branches(made)[[join.one, join.other]]
        (left, low), (right, high) = tips[one], tips[other]
        colour = ACCENT if made < tree.default else INK
        ax.plot([left, left, right, right], [low, depth, depth, high], color=colour, linewidth=1.2)
        tips[one] = (left + right) / 2, depth
    if tree.size <= _LABELLED_LEAVES:
        ax.set_xticks(range(tree.size), np.bincount(tree.leaves)[order], fontsize=8, rotation=90)
    else:
        ax.set_xticks([])
    ax.set(yscale="log", ylim=(1.15, _DEEPEST / 1.5), xlim=(-0.5, tree.size - 0.5))
    clusters = counted(tree.size - tree.default, "cluster")
    title = f"{counted(tree.size, 'component')}, joined in colour into {clusters}"
    finish(ax, title, "rows in each component", "density in the valley, over the lower peak")
