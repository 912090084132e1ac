"""Each group's share of each cluster, to print or to pass on as data."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pkjax._wording import counted
from pkjax.data.annotation import Name
from pkjax.posterior.text import WIDTH, align, one_line, wrap

Table = Float[np.ndarray, "groups clusters"]

_PRINTED_GROUPS = 12


class Shares(NamedTuple):
    """The groups with their rows, and the means and central intervals of their weights."""

    names: tuple[Name, ...]
    rows: Int[np.ndarray, " groups"]
    prob: float
    mean: Table
    low: Table
    high: Table

    def records(self) -> dict[str, Any]:
        """Columns with an entry for each group and cluster."""
        size = self.mean.shape[1]
        found = {
            name: getattr(self, name).ravel().astype(float) for name in ("mean", "low", "high")
        }
        groups = [name for name in self.names for _ in range(size)]
        return {"group": groups, "cluster": np.tile(np.arange(size), len(self.names)), **found}

    def to_dict(self) -> dict[str, Any]:
        each = zip(self.names, self.rows, self.mean, self.low, self.high, strict=True)
        keys = ("group", "size", "mean", "low", "high")
        shares = [
            dict(zip(keys, (own[0], *(a.tolist() for a in own[1:])), strict=True)) for own in each
        ]
        return {"prob": self.prob, "shares": shares}

    def lines(self, titles: list[str]) -> list[str]:
        """The largest groups, and as many clusters as fit across a page."""
        shown = np.sort(np.argsort(-self.rows, kind="stable")[:_PRINTED_GROUPS])
        table = [["group", "rows", *(f"cluster {t}" if t.isdigit() else t for t in titles)]]
        for j in shown:
            each = zip(*(100 * a[j] for a in (self.mean, self.low, self.high)), strict=True)
            cells = [f"{mean:.0f}% ({low:.0f}-{high:.0f})" for mean, low, high in each]
            table.append([one_line(str(self.names[j])), f"{self.rows[j]:,}", *cells])
        widths = np.cumsum([2 + max(map(len, column)) for column in zip(*table, strict=True)])
        across = max(int(np.searchsorted(widths, WIDTH, "right")), 3)
        lines = [f"Each group's share of each cluster, with {self.prob:.0%} intervals:"]
        lines += align([row[:across] for row in table])
        if len(shown) < len(self.names) or across < len(table[0]):
            whole = f"{counted(len(self.names), 'group')} and {counted(len(titles), 'cluster')}"
            lines += wrap(f"`partition().shares()` has all {whole}.")
        return lines
