"""What a fit found, to print and to write."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pkjax._advice import reworded
from pkjax._files import atomic_write
from pkjax.cli.flags import RUN_FLAGS
from pkjax.cli.rows import write_rows
from pkjax.cli.selection import Selection
from pkjax.posterior import Posterior
from pkjax.posterior.clustering.clustering import Clustering
from pkjax.posterior.diagnostics.summary import Summary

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

        found = self.clustering
        page = render_report(self.to_dict(), self.selection, self.posterior, found)
        with _unwinding_when_terminated(), atomic_write(rows) as draft:
            write_rows(draft, self.selection, found.labels, found.certainty, found.names)
            with atomic_write(posterior) as draft:
                self.posterior.save(draft)
                with atomic_write(report) as draft:
                    draft.write_text(page, encoding="utf-8")


@contextmanager
def _unwinding_when_terminated() -> Iterator[None]:
    """By default these signals end the process at once, which would leave drafts of the data."""
    is_main = threading.current_thread() is threading.main_thread()
    ending = [own for own in signal.Signals if own.name in ("SIGTERM", "SIGHUP")]
    caught = [own for own in ending if is_main and signal.getsignal(own) is signal.SIG_DFL]
    for own in caught:
        signal.signal(own, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for own in caught:
            signal.signal(own, signal.SIG_DFL)
