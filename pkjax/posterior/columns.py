"""The columns of the data, as a table or a plot shows them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pkjax.components.base import Component
from pkjax.posterior.text import Rounding, one_line

_ROWS_FOR_AN_SD = 5


class Column(NamedTuple):
    """One column of the encoded data, with NaN in its missing cells."""

    name: str
    kind: str
    levels: tuple
    values: Float[np.ndarray, " rows"]

    def by_cluster(self, labels: Int[np.ndarray, " rows"]) -> dict[str, Any]:
        """Each cluster's mean and SD, or its commonest category, over the cells that are there."""
        size, seen = labels.max() + 1, ~np.isnan(self.values)
        labels, values = labels[seen], self.values[seen]
        if self.levels:
            pairs, counts = np.unique(
                labels * len(self.levels) + values.astype(int), return_counts=True
            )
            clusters, codes = np.divmod(pairs[np.lexsort((-pairs, counts))], len(self.levels))
            modes = dict(zip(clusters.tolist(), codes.tolist(), strict=True))  # the last one wins
            return {"mode": [self.levels[modes[k]] if k in modes else None for k in range(size)]}
        counts = np.bincount(labels, minlength=size)
        origin = values[0] if len(values) else 0.0  # keeps the digits of data far from zero
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = origin + np.bincount(labels, values - origin, size) / counts
            scatter = np.bincount(labels, (values - mean[labels]) ** 2, size)
            return {
                "mean": mean,
                "sd": np.sqrt(np.where(counts > 1, scatter / (counts - 1), np.nan)),
            }

    def cells(self, labels: Int[np.ndarray, " rows"], most: int) -> list[str]:
        """`by_cluster` as text, for the first `most` clusters."""
        found = self.by_cluster(labels)
        if self.levels:
            return ["-" if mode is None else one_line(mode) for mode in found["mode"][:most]]
        rounded = self.rounding(labels)
        return [
            f"{rounded(mean)} ({rounded(sd)})"
            for mean, sd in zip(found["mean"][:most], found["sd"][:most], strict=True)
        ]

    def rounding(self, labels: Int[np.ndarray, " rows"]) -> Rounding:
        """For a numeric column: to two digits of the SD of its tightest cluster."""
        seen = ~np.isnan(self.values)
        if not seen.any():
            return Rounding(0)
        sds, whole = self.by_cluster(labels)["sd"], self.by_cluster(0 * labels)["sd"][0]
        # The SD of a few rows, or of equal ones, would ask for digits that mean nothing.
        varied = sds > 1e-9 * whole
        sound = varied & (np.bincount(labels[seen], minlength=len(sds)) >= _ROWS_FOR_AN_SD)
        spread = sds[sound].min() if sound.any() else sds[varied].max() if varied.any() else whole
        return Rounding.to_place(spread / 10, abs(self.values[seen]).max())

    def counts(self, labels: Int[np.ndarray, " rows"]) -> Int[np.ndarray, "clusters levels"]:
        """For a categorical column: how many rows of each cluster have each category."""
        seen, shape = ~np.isnan(self.values), (labels.max() + 1, len(self.levels))
        cells = np.ravel_multi_index((labels[seen], self.values[seen].astype(int)), shape)
        return np.bincount(cells, minlength=np.prod(shape)).reshape(shape)


def columns_of(component: Component, x: np.ndarray, as_given: bool = False) -> list[Column]:
    """The columns of the encoded data `x`. A code such as -999 is a gap, unless `as_given`."""
    x = x if as_given else component.without_placeholders(x)
    each = zip(component.describe_columns(x), x.reshape(len(x), -1).T, strict=True)
    return [Column(about.name, about.kind, about.levels, values) for about, values in each]


def renamed(columns: list[Column], names: Sequence[str] | None) -> list[Column]:
    """The columns under the user's `names`, if there are any."""
    if names is None:
        return columns
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(names) != len(columns) or len(set(names)) != len(names):
        raise ValueError(f"names must hold {len(columns)} different names, but is {names}.")
    return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]
