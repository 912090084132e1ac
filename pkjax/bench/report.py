"""Measurements as a table, as JSON and as a plot."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pkjax._files import atomic_write
from pkjax.bench.exactness import Check, as_lines
from pkjax.bench.hardware import machine
from pkjax.bench.measurement import Measurement
from pkjax.posterior.text import align
from pkjax.run.memory import as_text

FILE_NAMES = ("bench.json", "bench.png")
FORMAT_VERSION = 1

TITLES = {
    "sweeps": "Sweeps, all chains together",
    "num_clusters": "Effective samples of K",
    "largest_cluster": "Effective samples of the largest size",
}
LEGEND = (
    "Rates are per wall second, then per CPU second of the host. They count warm-up and storing\n"
    "the draws, and leave out compiling. Memory is the process's peak."
)


@dataclass(frozen=True)
class Report:
    """Measurements, with the machine that made them. `str` gives the table.

    Attributes:
        measurements: one for each run.
        hardware: the machine, its devices and the libraries' versions.
        left_out: why each run that is missing was not made.
        checks: any comparisons with an enumerated posterior.
    """

    measurements: Sequence[Measurement]
    hardware: dict[str, Any] = field(default_factory=machine)
    left_out: Sequence[str] = ()
    checks: Sequence[Check] = ()

    def __str__(self) -> str:
        left_out = [f"Left out: {reason}" for reason in self.left_out]
        checks = [*as_lines(self.checks), ""] if self.checks else []
        rates = [*self._table_lines(), "", LEGEND, *left_out]
        return "\n".join([*self._machine_lines(), "", *checks, *rates])

    def to_dict(self) -> dict[str, Any]:
        """Everything, as JSON data.

        Returns:
            A dict that `json.dumps` takes.
        """
        return {
            "format_version": FORMAT_VERSION,
            "hardware": self.hardware,
            "measurements": [measurement.to_dict() for measurement in self.measurements],
            "left_out": [str(reason) for reason in self.left_out],
            "checks": [asdict(check) | {"passed": check.passed} for check in self.checks],
        }

    def plot(self) -> Any:
        """A matplotlib figure of throughput against the number of chains.

        Returns:
            The figure.
        """
        from matplotlib.figure import Figure

        figure = Figure(figsize=(12, 4.4), layout="constrained")
        figure.suptitle("\n".join(self._machine_lines()), fontsize=9, parse_math=False)
        curves: dict[str, list[Measurement]] = {}
        for each in sorted(self.measurements, key=lambda each: each.chains):
            curves.setdefault(f"{each.sampler}, {each.rows:,} rows", []).append(each)
        counts = sorted({each.chains for each in self.measurements})
        for ax, (name, title) in zip(figure.subplots(1, 3), TITLES.items(), strict=True):
            ax.set(
                title=title, xlabel="chains", ylabel="per wall second", xscale="log", yscale="log"
            )
            for label, curve in curves.items():
                rates = [each.per_wall_second[name] or float("nan") for each in curve]
                ax.plot([each.chains for each in curve], rates, "o-", label=label)
            ax.set_xticks(counts, [f"{count:,}" for count in counts])
            ax.set_xticks([], minor=True)
            ax.grid(alpha=0.3)
        if curves:
            entries = figure.axes[0].get_legend_handles_labels()
            figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
        return figure

    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the JSON and the plot into `folder`, in place of any earlier ones.

        Args:
            folder: where to write.

        Returns:
            The paths of the files.

        Raises:
            OSError: if the folder cannot be written.
        """
        Path(folder).mkdir(parents=True, exist_ok=True)
        numbers, picture = paths = [Path(folder, name) for name in FILE_NAMES]
        with atomic_write(numbers) as draft:
            draft.write_text(json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n")
        with atomic_write(picture) as draft:
            self.plot().savefig(draft, format="png", dpi=120)
        return paths

    def _machine_lines(self) -> list[str]:
        it = self.hardware
        return [
            f"Devices: {it['devices']} x {it['device']}. Host: {it['processor']}, {it['system']}, "
            f"{as_text(it['memory'])}, cores in use: {it['cores']}.",
            ", ".join(f"{name} {number}" for name, number in it["versions"].items())
            + (f'; sweeps in the shape "{it["shape"]}"' if "shape" in it else ""),
        ]

    def _table_lines(self) -> list[str]:
        if not self.measurements:
            return []
        rows = [_cells(measurement) for measurement in self.measurements]
        return align([list(rows[0]), *(list(row.values()) for row in rows)])


def _cells(it: Measurement) -> dict[str, str]:
    def rates(name: str) -> str:
        return f"{_figure(it.per_wall_second[name])} | {_figure(it.per_cpu_second[name])}"

    cells = {
        "sampler": it.sampler,
        "rows": f"{it.rows:,}",
        "chains": f"{it.chains:,}",
        "sweeps/s": rates("sweeps"),
        "ESS of K/s": rates("num_clusters"),
        "ESS of largest/s": rates("largest_cluster"),
        "compile": f"{it.compile_seconds:.1f} s",
        "memory": as_text(it.peak_memory),
    }
    if it.peak_device_memory is not None:
        cells["on device"] = as_text(it.peak_device_memory)
    return cells


def _figure(rate: float | None) -> str:
    """Three significant digits, which is more than a timing is good for."""
    if rate is None:
        return "-"
    return f"{float(f'{rate:.3g}'):,.0f}" if rate >= 100 else f"{rate:.3g}"
