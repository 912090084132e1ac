"""What a run found and whether to trust it, to print or to pass on as data."""

import textwrap
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pkjax._wording import counted, listed
from pkjax.model import Mixture
from pkjax.posterior.clustering.clustering import Clustering
from pkjax.posterior.diagnostics.convergence import MANY_CHAINS
from pkjax.posterior.diagnostics.diagnosis import Diagnostic, diagnose, run_warnings
from pkjax.posterior.diagnostics.misfit import misfit_warning
from pkjax.posterior.draws import Draws, RunInfo, Traces
from pkjax.posterior.text import WIDTH, align, figure, one_line, plain, wrap

if TYPE_CHECKING:
    from pkjax.posterior.diagnostics.verdict import Verdict

_SHORT = 50  # sweeps
_MOST_BARS = 20
_MOST_QUANTITIES = 16
_BAR_WIDTH = 40
_TAIL = 0.002  # a tail that holds less than this shares one bar


@dataclass(frozen=True, repr=False)
class Summary:
    """The result of `Posterior.summary`. Print it, or read its fields.

    Attributes:
        model: the model, as text.
        sampler: the sampler's name.
        rows: the rows of the data.
        chains: the number of chains.
        draws: the draws kept from each chain.
        warmup: the sweeps that each chain discarded.
        thin: the sweeps for each kept draw.
        stored_draws: the draws of each chain whose labels and parameters are stored.
        num_clusters: the posterior probability of each number of clusters that was drawn.
        quantities: the mean, SD, central 95%, ESS and R-hats of each quantity, by name.
        rates: the mean acceptance rates of the sampler's moves.
        warnings: what is wrong and what to change; empty for a healthy run.
        notes: facts about the run that are no cause for alarm.
        clustering: after `pk.fit`, or with groups or known labels, the clusters.
        columns: after `pk.fit`, what each column was taken for.
        disputed_rows: after `pk.fit`, the rows on whose clusters the chains disagree, worst first.
        is_fit: whether `pk.fit` chose the model.
        devices: where the chains ran, if that was recorded.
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
    clustering: Clustering | None = None
    columns: dict[str, str] = field(default_factory=dict)
    disputed_rows: list[int] = field(default_factory=list)
    is_fit: bool = False
    devices: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The same as strict JSON data, in which an infinite R-hat is `None`.

        Returns:
            A dict that `json.dumps` takes.
        """
        law = {"mean": self.quantities["num_clusters"].mean, "mode": self._mode}
        return plain(
            vars(self)
            | {"clustering": self.clustering and self.clustering.to_dict()}
            | {"num_clusters": law | {"probabilities": self.num_clusters}}
            | {"quantities": {name: row._asdict() for name, row in self.quantities.items()}}
        )

    def __repr__(self) -> str:
        thinned = f", one in every {self.thin:,} sweeps," if self.thin > 1 else ""
        run = (
            f"{counted(self.rows, 'row')}; {self.sampler} sampler; "
            f"{counted(self.chains, 'chain')} of {counted(self.draws, 'draw')}{thinned} "
            f"after {counted(self.warmup, 'sweep')} of warm-up"
        )
        run += f"; on {self.devices}" if self.devices else ""
        mean = self.quantities["num_clusters"].mean
        remarks = [
            f"{name.replace('_', ' ').capitalize()}: {rate:.1%}"
            for name, rate in self.rates.items()
        ]
        remarks += [f"Note: {note}" for note in self.notes]
        remarks += [f"Warning: {warning}" for warning in self.warnings]
        if not self.warnings:
            remarks.append("The diagnostics found nothing wrong.")
        if self.clustering is not None and self.is_fit:
            return self._as_fit(self.clustering, run, remarks[len(self.rates) :])
        sections = [
            [*wrap(textwrap.shorten(self.model, 5 * WIDTH, placeholder=" ...")), *wrap(run)],
            [f"Number of clusters: mean {mean:.2f}, most likely {self._mode}", *self._bars()],
            self._table(),
            *([self.clustering._overview()] if self.clustering else []),
            [line for remark in remarks for line in wrap(remark)],
        ]
        return "\n\n".join("\n".join(lines) for lines in sections)

    def _as_fit(self, clustering: Clustering, run: str, remarks: list[str]) -> str:
        kinds: dict[str, list[str]] = {}
        for name, kind in self.columns.items():
            kinds.setdefault(kind, []).append(one_line(name))
        chosen = [f"  {kind}: {listed(names)}" for kind, names in kinds.items()]
        k = self.quantities["num_clusters"]
        model = (
            "Model: a mixture of finite mixtures, with a learned base. 95% of draws have "
            f"{k.low:.0f} to {k.high:.0f} components."
        )
        if k.low == k.high:
            model = model.replace(f"{k.low:.0f} to ", "")
        if clustering._grouping:
            model += " The groups share them, each with weights of its own."
        found = f"{counted(clustering.num_clusters, 'cluster')} in {counted(self.rows, 'row')}"
        sections = [
            [found],
            clustering._overview(),
            [
                line
                for text in [*["Columns:"] * bool(chosen), *chosen, model, f"Run: {run}."]
                for line in wrap(text, 4)
            ],
            [line for remark in remarks for line in wrap(remark)],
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
        names = list(self.quantities)
        hidden = names[_MOST_QUANTITIES - 1 : -1]
        for name in (name for name in names if name not in hidden):
            row = self.quantities[name]
            law = ["-" if value is None else figure(value) for value in row[:4]]
            mixing = zip(row[4:], (",.0f", ".3f", ".3f"), strict=True)
            rows.append([name, *law, *("-" if v is None else format(v, f) for v, f in mixing)])
        nested = any(row.nested_rhat is not None for row in self.quantities.values())
        more = [f"and {len(hidden):,} more, in summary().quantities"] * bool(hidden)
        return align([row if nested else row[:-1] for row in rows]) + more


def summarise(model: Mixture, traces: Traces, draws: Draws, run: RunInfo) -> Summary:
    """The summary of a run, which compiles nothing."""
    quantities, warnings = diagnose(traces.scalars, draws, run)
    summary = _summary(model, traces, draws, run, quantities, warnings)
    if not summary.warnings and any(
        (row.rhat or 0) > 1.01 and row.nested_rhat for row in quantities.values()
    ):
        summary.notes.append("Short chains keep R-hat above 1. With this many, go by nested R-hat.")
    if summary.chains >= MANY_CHAINS and summary.draws * run.thin < _SHORT:
        summary.notes.append(
            f"Chains of under {_SHORT} sweeps are too short to show that they move freely."
        )
    return summary


def summarise_fit(
    model: Mixture,
    traces: Traces,
    draws: Draws,
    run: RunInfo,
    clustering: Clustering,
    verdict: "Verdict",
    lines: np.ndarray | None,
) -> Summary:
    """The same after `pk.fit`, whose warnings are of the clusters and the density alone."""
    assert run.fit is not None
    sizes = {"num_clusters": traces.num_clusters, "largest_cluster": traces.largest_cluster}
    quantities = diagnose(sizes, draws, run)[0] | verdict.diagnostics
    warnings = [*verdict.warnings(lines), *map(misfit_warning, run.misfits)]
    summary = _summary(model, traces, draws, run, quantities, warnings)
    sweeps = run.num_warmup + summary.draws * run.thin
    asked = model.prior.most_clusters
    if asked and clustering.num_clusters < asked:
        summary.notes.append(f"No draw had rows in all of the {asked} components asked for.")
    if verdict.is_steady:
        ending = (
            f"The answer was steady after {sweeps:,} sweeps, of a budget of {run.fit.budget:,}."
        )
    else:
        ending = f"The run ended after {sweeps:,} sweeps, of a budget of {run.fit.budget:,}."
    summary.notes.append(ending)
    disputed = verdict.agreement.disputed.tolist()
    return replace(
        summary,
        clustering=clustering,
        columns=run.fit.columns,
        disputed_rows=disputed,
        is_fit=True,
    )


def _summary(
    model: Mixture,
    traces: Traces,
    draws: Draws,
    run: RunInfo,
    quantities: dict[str, Diagnostic],
    warnings: list[str],
) -> Summary:
    chains, kept = traces.num_clusters.shape
    _, stored, rows = draws.labels.shape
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
        devices=run.devices,
    )
