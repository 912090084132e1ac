"""The look that all the plots share."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from pkjax.posterior.text import one_line

# From Paul Tol's colour schemes. Clusters beyond these share a grey.
PALETTE = (
    *("#4477aa", "#ee7733", "#228833", "#cc3311", "#aa4499"),
    *("#33bbee", "#ccbb44", "#332288", "#ee99aa", "#44aa99"),
)
ACCENT = PALETTE[1]
INK = "#14213d"
GREY = "#9aa0a6"
FAINT = "#dfe3e8"

MOST_DRAWS = 2000  # more would not change a pixel

# Users' names are text, never TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def colours(labels: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "rows 4"]:
    """The colour of each row's cluster."""
    return to_rgba_array([*PALETTE, GREY])[np.minimum(labels, len(PALETTE))]


def sample_rows(n: int, most: int) -> Int[np.ndarray, " rows"]:
    """Up to `most` of `n` rows, the same every time."""
    return np.sort(np.random.default_rng(0).choice(n, min(n, most), replace=False))


def finish(ax: Axes, title: str, x_name: str, y_name: str, legend: bool = False) -> None:
    """Title and label an axis, and quieten its frame."""
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold", **AS_TEXT)
    ax.set_xlabel(one_line(x_name, 60), **AS_TEXT)
    ax.set_ylabel(one_line(y_name, 40), **AS_TEXT)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[:].set_color(GREY)
    ax.tick_params(color=GREY, labelsize=9)
    if legend:
        ax.legend(fontsize=9, edgecolor="none", framealpha=0.7)
