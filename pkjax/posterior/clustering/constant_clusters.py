"""Clusters that are only a value which some rows share, and so are no finding."""

from collections.abc import Iterator

import numpy as np

from pkjax.posterior.clustering.contingency import Labels
from pkjax.posterior.columns import Column

_FEWEST_VALUES = 20  # of a column in which sharing one is odd
_FEWEST_ROWS = 3
_SHIFT, _SURE = 1.0, 3.0  # in SDs and in standard errors, of a column that sets a cluster apart


def constant_clusters(columns: list[Column], labels: Labels) -> Iterator[tuple[int, int]]:
    """Each cluster that is constant in one measurement and like another in all else, and that one."""
    labels = labels.copy()
    smooth = [own for own in columns if own.kind == "real" and not own.levels]
    for cluster in np.flatnonzero(np.bincount(labels) >= _FEWEST_ROWS):
        rows = labels == cluster
        constant = next((own for own in smooth if _is_constant(own.values, rows)), None)
        if constant is None or rows.all():
            continue
        rest, others = [own for own in columns if own is not constant], np.unique(labels[~rows])
        others = others[np.bincount(labels)[others] >= _FEWEST_ROWS]
        alike = [k for k in others if not any(_differs(own, rows, labels == k) for own in rest)]
        if alike:
            gaps = abs(
                constant.by_cluster(labels)["mean"][alike] - np.nanmax(constant.values[rows])
            )
            labels[rows] = home = alike[np.nan_to_num(gaps, nan=np.inf).argmin()]
            yield int(cluster), int(home)


def _is_constant(values: np.ndarray, rows: np.ndarray) -> bool:
    own = values[rows & ~np.isnan(values)]
    return len(own) >= _FEWEST_ROWS and not np.ptp(own) and len(np.unique(values)) >= _FEWEST_VALUES


def _differs(column: Column, one: np.ndarray, other: np.ndarray) -> bool:
    seen = ~np.isnan(column.values)
    a, b = (column.values[rows & seen, None] for rows in (one, other))
    if not len(a) or not len(b):
        return False
    if column.levels:
        a, b = (own == np.arange(len(column.levels)) for own in (a, b))
    spread, gap = np.sqrt((a.var(0) + b.var(0)) / 2), abs(a.mean(0) - b.mean(0))
    return bool((gap > spread * max(_SHIFT, _SURE * np.sqrt(1 / len(a) + 1 / len(b)))).any())
