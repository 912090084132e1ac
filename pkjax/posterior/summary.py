"""What a run found and whether to trust it, to print or to pass on as data."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkjax.model import Mixture
from pkjax.posterior.convergence import MANY_CHAINS
from pkjax.posterior.diagnosis import Diagnostic, diagnose, run_warnings
from pkjax.posterior.draws import Draws, RunInfo, Traces
from pkjax.posterior.text import WIDTH, align, count, figure, plain

_SHORT = 50  # sweeps
_MOST_BARS = 20
_BAR_WIDTH = 40
_TAIL = 0.002  # a tail that holds less than this shares one bar


@dataclass(frozen=True, repr=False)
class Summary:
    """The result of `Posterior.summary`. Print it, or read its fields.

    Attributes:
        num_clusters: the posterior probability of each number of clusters that was drawn.
        quantities: the mean, SD, central 95%, ESS and R-hats of each quantity, by name.
        rates: the mean acceptance rates of the sampler's moves.
        warnings: what is wrong and what to change; empty for a healthy run.
        notes: facts about the run that are no cause for alarm.
    """

    model: str
    sampler: str
    rows: int
    chains: int
    draws: int
    warmup: int
    thin: int
    stored_draws: int
    num_clusters: dict[int, float]
    quantities: dict[str, Diagnostic]
    rates: dict[str, float]
    warnings: list[str]
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The same as strict JSON data, in which an infinite R-hat is `None`."""
        law = {"mean": self.quantities["num_clusters"].mean, "mode": self._mode}
        return plain(
            vars(self)
            | {"num_clusters": law | {"probabilities": self.num_clusters}}
            | {"quantities": {name: row._asdict() for name, row in self.quantities.items()}}
        )

    def __repr__(self) -> str:
        thinned = f", one in every {self.thin:,} sweeps," if self.thin > 1 else ""
        run = (
            f"{count(self.rows, 'row')}; {self.sampler} sampler; {count(self.chains, 'chain')} of "
            f"{count(self.draws, 'draw')}{thinned} after {count(self.warmup, 'sweep')} of warm-up"
        )
        mean = self.quantities["num_clusters"].mean
        remarks = [
            f"{name.replace('_', ' ').capitalize()}: {rate:.1%}"
            for name, rate in self.rates.items()
        ]
        remarks += [f"Note: {note}" for note in self.notes]
        remarks += [f"Warning: {warning}" for warning in self.warnings]
        if not self.warnings:
            remarks.append("The diagnostics found nothing wrong.")
        sections = [
            [*_wrap(textwrap.shorten(self.model, 5 * WIDTH, placeholder=" ...")), *_wrap(run)],
            [f"Number of clusters: mean {mean:.2f}, most likely {self._mode}", *self._bars()],
            self._table(),
            [line for remark in remarks for line in _wrap(remark)],
        ]
        return "\n\n".join("\n".join(lines) for lines in sections)

    @property
    def _mode(self) -> int:
        return max(self.num_clusters, key=self.num_clusters.__getitem__)

    def _bars(self) -> list[str]:
        values, chances = np.array(list(self.num_clusters)), list(self.num_clusters.values())
        first, last = values[np.searchsorted(np.cumsum(chances), [_TAIL, 1 - _TAIL])]
        step = -((first - last - 1) // (_MOST_BARS - 2))
        starts = np.unique([values[0], *range(first, last + 1, step), *values[values > last][:1]])
        ends = np.append(starts[1:] - 1, values[-1])
        totals = np.bincount(np.searchsorted(ends, values), chances)
        names = [f"{a}" if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True)]
        width = max(map(len, names))
        bars = ("#" * round(_BAR_WIDTH * total / totals.max()) for total in totals)
        each = zip(names, totals, bars, strict=True)
        return [f"  {name:>{width}}  {total:6.1%}  {bar}".rstrip() for name, total, bar in each]

    def _table(self) -> list[str]:
        rows = [["", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat", "nested R-hat"]]
        for name, row in self.quantities.items():
            law = ["-" if value is None else figure(value) for value in row[:4]]
            mixing = zip(row[4:], (",.0f", ".3f", ".3f"), strict=True)
            rows.append([name, *law, *("-" if v is None else format(v, f) for v, f in mixing)])
        nested = any(row.nested_rhat is not None for row in self.quantities.values())
        return align([row if nested else row[:-1] for row in rows])


def summarise(model: Mixture, traces: Traces, draws: Draws, run: RunInfo) -> Summary:
    """The summary of a run, which compiles nothing."""
    chains, kept = traces.num_clusters.shape
    _, stored, rows = draws.labels.shape
    quantities, warnings = diagnose(traces.quantities, draws, run)
    rates = {
        name: float(np.nanmean(trace, dtype=float))
        for name, trace in traces.rates.items()
        if not np.isnan(trace).all()
    }
    warnings = [*run_warnings(run, rates), *warnings]
    notes = list(run.notes)
    if stored < kept:
        notes.append(
            f"To fit the memory budget, labels, params and weights are stored for {stored:,} of "
            f"each chain's {kept:,} draws, evenly thinned. Densities and clusterings use those."
        )
    if not warnings and any(
        (row.rhat or 0) > 1.01 and row.nested_rhat for row in quantities.values()
    ):
        notes.append("Short chains keep R-hat above 1. With this many, go by nested R-hat.")
    if chains >= MANY_CHAINS and kept * run.thin < _SHORT:
        notes.append(
            f"Chains of under {_SHORT} sweeps are too short to show that they move freely."
        )
    values, counts = np.unique(traces.num_clusters, return_counts=True)
    return Summary(
        model=repr(model),
        sampler=run.sampler,
        rows=rows,
        chains=chains,
        draws=kept,
        warmup=run.num_warmup,
        thin=run.thin,
        stored_draws=stored,
        num_clusters=dict(zip(values.tolist(), (counts / counts.sum()).tolist(), strict=True)),
        quantities=quantities,
        rates=rates,
        warnings=warnings,
        notes=notes,
    )


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
