"""What a fit found, to print and to write."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pkjax._files import atomic_write
from pkjax.cli.flags import RUN_FLAGS
from pkjax.cli.rows import write_rows
from pkjax.cli.selection import Selection
from pkjax.posterior import Posterior
from pkjax.posterior.advice import reworded
from pkjax.posterior.clustering import Clustering
from pkjax.posterior.summary import Summary

_IN_FLAGS = RUN_FLAGS | {"summary().disputed_rows": "--json"}


@dataclass(frozen=True)
class Results:
    selection: Selection
    read: dict[str, Any]  # the account of the selection
    posterior: Posterior
    seed: int

    @property
    def _lines(self) -> np.ndarray:
        return self.selection.table.lines[self.selection.fitted]

    @cached_property
    def summary(self) -> Summary:
        summary = self.posterior._summary(self._lines if self.posterior.run.fit else None)
        # The columns are described above it.
        return replace(
            summary, warnings=[reworded(w, _IN_FLAGS) for w in summary.warnings], columns={}
        )

    @cached_property
    def clustering(self) -> Clustering:
        return self.posterior._default_clustering

    def __str__(self) -> str:
        if self.summary.clustering is not None:
            return str(self.summary).replace("`partition().shares()` has", "--json has")
        best = reworded(repr(self.clustering), {"table()": "--json"})
        return f"{self.summary}\n\nBest single clustering: {best}"

    def to_dict(self) -> dict[str, Any]:
        return self.read | {
            "seed": self.seed,
            "interrupted": self.posterior.run.interrupted,
            "disputed_lines": self._lines[self.summary.disputed_rows].tolist(),
            "summary": replace(self.summary, clustering=None).to_dict(),
            "clustering": self.clustering.to_dict(),
        }

    def write(self, rows: Path, posterior: Path, report: Path) -> None:
        """Write all three files or none, so that a folder never mixes two runs."""
        from pkjax.cli.report import render_report

        with ExitStack() as stack:
            rows, posterior, report = map(
                stack.enter_context, map(atomic_write, (rows, posterior, report))
            )
            found = self.clustering
            write_rows(rows, self.selection, found.labels, found.certainty, found.names)
            self.posterior.save(posterior)
            page = render_report(self.to_dict(), self.selection, self.posterior, self.clustering)
            report.write_text(page, encoding="utf-8")
