"""Measurements as a table, as JSON and as a plot."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pkjax._files import atomic_write
from pkjax.bench import exactness
from pkjax.bench.exactness import Check
from pkjax.bench.hardware import machine
from pkjax.bench.measurement import Measurement
from pkjax.run.memory import as_text

FILE_NAMES = ("bench.json", "bench.png")
FORMAT_VERSION = 1

TITLES = {
    "sweeps": "Sweeps, all chains together",
    "num_clusters": "Effective samples of K",
    "largest_cluster": "Effective samples of the largest size",
}
_LINE = "{:<12} {:<4} {:<5} {:>14} {:>6} {:>23} {:>21} {:>21} {:>7} {:>9}"
HEADING = _LINE.format(
    *("sampler", "on", "shape", "rows", "chains", "sweeps/s", "ESS of K/s", "ESS of largest/s"),
    *("compile", "memory"),
)
LEGEND = (
    "Rates are per wall second, then per CPU second of the host. They count warm-up and storing\n"
    "the draws, and leave out compiling. Memory is the peak on the device."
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
        checks = [exactness.HEADING, *map(str, self.checks), ""] if self.checks else []
        rates = [HEADING, *map(as_line, self.measurements)]
        return "\n".join([*machine_lines(self.hardware), "", *checks, *rates, footnotes(self)])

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
        figure.suptitle("\n".join(machine_lines(self.hardware)), fontsize=9, parse_math=False)
        curves: dict[str, list[Measurement]] = {}
        for each in sorted(self.measurements, key=lambda each: each.chains):
            curves.setdefault(f"{each.sampler}, {_size(each)} rows, {each.platform}", []).append(
                each
            )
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


def machine_lines(it: dict[str, Any]) -> list[str]:
    return [
        f"Devices: {it['devices']} x {it['device']}. Host: {it['processor']}, {it['system']}, "
        f"{as_text(it['memory'])}, cores in use: {it['cores']}.",
        ", ".join(f"{name} {number}" for name, number in it["versions"].items()),
    ]


def as_line(it: Measurement) -> str:
    """Its row under `HEADING`. The widths are fixed, so that each can be printed as it comes."""
    rates = (f"{_figure(it.per_wall_second[n])} | {_figure(it.per_cpu_second[n])}" for n in TITLES)
    run = it.sampler, it.platform, it.shape, _size(it), f"{it.chains:,}"
    memory = as_text(it.peak_device_memory or it.peak_memory)
    return _LINE.format(*run, *rates, f"{it.compile_seconds:.1f} s", memory)


def footnotes(report: Report) -> str:
    return "\n".join(["", LEGEND, *(f"Left out: {reason}" for reason in report.left_out)])


def _size(it: Measurement) -> str:
    return f"{it.rows:,}" + f" x {it.columns}" * (it.columns > 1)


def _figure(rate: float | None) -> str:
    """Three significant digits, which is more than a timing is good for."""
    if rate is None:
        return "-"
    return f"{float(f'{rate:.3g}'):,.0f}" if rate >= 100 else f"{rate:.3g}"
