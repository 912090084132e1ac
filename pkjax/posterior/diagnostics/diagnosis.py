"""Whether to trust a run: each quantity's diagnostics, and what they imply in plain words."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from pkjax._advice import Advice
from pkjax._wording import counted
from pkjax.posterior.diagnostics import convergence
from pkjax.posterior.diagnostics.convergence import LEAST_DRAWS, MANY_CHAINS, Trace, Vectors
from pkjax.posterior.diagnostics.misfit import misfit_warning
from pkjax.posterior.draws import Draws, RunInfo

CLUSTERING = "clustering"

_MOST_RHAT = 1.05
_MOST_RHAT_OF_SEVERAL = (16, 1.1)  # for the same ESS, R-hat grows with the number of chains
_LEAST_ESS = 100
_MOST_NESTED_RHAT = 1.01
_MOST_NESTED_EXCESS = 6.0  # chance exceeds this less than once in 2,000 runs
_MOST_DRIFT = (0.1, 5.0)  # in SDs and in standard errors; a fault must pass both
_MOST_MEMORY = 0.1
_LONGEST_EXCURSION = 100  # sweeps that a healthy chain may spend far from the others
_LEAST_ACCEPTANCE = 0.1
_PAIRS = 512
_CLUSTERINGS = 8192

# What each fault means and what to change, as templates of `Advice`.
_DISAGREE = (
    "The chains have not mixed: R-hat is too high for {names}. Raise `num_warmup` and "
    "`num_samples`. If R-hat does not fall, the chains are stuck in different clusterings."
)
_STUCK = (
    "The chains are stuck in different clusterings: they differ in {names}, and move too slowly "
    "to have mixed during warm-up. Raise `num_warmup` and `num_samples`[, or start from good "
    "labels with `init`]."
)
_REMEMBER = (
    "The chains have not forgotten where they started: nested R-hat is too high for {names}. "
    "Raise `num_warmup`."
)
_DRIFT = "The chains were still drifting after warm-up, in {names}. Raise `num_warmup`."
_FEW = (
    f"The answers are rough: the ESS is below {_LEAST_ESS} for {{names}}. "
    "Raise `num_samples` or `num_chains`."
)
_TOO_SHORT = (
    "With {draws} a chain, nothing can show whether the chains have mixed. Raise `num_samples`."
)
_STRAYS = (
    "{some} of {chains:,} stayed stuck in a clustering far from the others' (index {indices}). "
    "Raise `num_warmup`[, or start from good labels with `init`]."
)
_REJECTED = (
    "The Metropolis-Hastings step accepted only {rate:.1%} of its proposals, so the surplus mixes "
    'slowly. Use `sampler="hybrid"`[, or leave `tilt` unset].'
)


class Diagnostic(NamedTuple):
    """One quantity's posterior and its diagnostics. What is undefined is `None`.

    Attributes:
        mean: the posterior mean.
        sd: the posterior standard deviation.
        low: the 2.5% quantile.
        high: the 97.5% quantile.
        ess: the bulk effective sample size.
        rhat: the rank-normalised split R-hat.
        nested_rhat: the R-hat between groups of chains, which needs 32 chains or more.
    """

    mean: float | None
    sd: float | None
    low: float | None
    high: float | None
    ess: float | None
    rhat: float | None
    nested_rhat: float | None


def diagnose(
    traces: dict[str, Trace], draws: Draws, run: RunInfo
) -> tuple[dict[str, Diagnostic], list[str]]:
    """The diagnostics of each trace and of the clustering as a whole, and the warnings."""
    num_chains, num_draws = traces["num_clusters"].shape
    many = num_chains >= MANY_CHAINS
    together, spacing = pair_traces(draws)
    found: dict[str, Diagnostic] = {}
    faults: dict[str, list[str]] = defaultdict(list)

    def judge(name: str, x: Vectors, sweeps_apart: int, *figures: float | None) -> None:
        nested, excess = convergence.nested_rhat(x) if many else (None, None)
        found[name] = Diagnostic._make([*figures, nested])
        for fault in _faults(found[name], x, excess or 0, run.num_warmup / sweeps_apart):
            faults[fault].append(name)

    for name, trace in traces.items():
        low, high = np.quantile(trace, [0.025, 0.975], method="inverted_cdf").tolist()
        law = float(trace.mean(dtype=float)), float(trace.std(dtype=float)), low, high
        mixing = convergence.ess(trace), convergence.rhat(trace)
        judge(name, convergence.normal_scores(trace), run.thin, *law, *mixing)
    judge(CLUSTERING, together, spacing * run.thin, *[None] * 5, convergence.pooled_rhat(together))

    warnings: list[str] = [
        Advice.of(fault, names=", ".join(names)) for fault, names in faults.items()
    ]
    if not many and num_draws < LEAST_DRAWS:
        warnings.append(Advice.of(_TOO_SHORT, draws=counted(num_draws, "draw")))
    watched = together.shape[1] * spacing * run.thin
    if watched >= _LONGEST_EXCURSION and together.shape[1] >= LEAST_DRAWS and _STUCK not in faults:
        warnings += _stray_warning(convergence.strays(together), num_chains)
    return found, warnings


def run_warnings(run: RunInfo, rates: dict[str, float]) -> Iterator[str]:
    """What the sampler itself saw go wrong."""
    if run.interrupted:
        yield "The run was interrupted, so it holds fewer draws than were asked for."
    if run.exhausted_sweeps:
        yield (
            f"In {counted(run.exhausted_sweeps, 'sweep')} a slice or rejection loop reached its "
            "bound, so those sweeps were not exact. Try less extreme hyperparameters, float64, "
            "or another sampler."
        )
    yield from map(misfit_warning, run.misfits)
    if rates.get("acceptance_rate", 1) < _LEAST_ACCEPTANCE:
        yield Advice.of(_REJECTED, rate=rates["acceptance_rate"])


def _faults(seen: Diagnostic, x: Vectors, excess: float, warmup_draws: float) -> Iterator[str]:
    if len(x) < MANY_CHAINS:
        several, most = _MOST_RHAT_OF_SEVERAL
        if (seen.rhat or 0) > (most if len(x) >= several else _MOST_RHAT):
            yield _DISAGREE
    else:  # R-hat stays high in short chains, however many agree, so it cannot be the judge
        if convergence.memory(x, warmup_draws) > _MOST_MEMORY:
            yield _STUCK
        elif (seen.nested_rhat or 0) > _MOST_NESTED_RHAT and excess > _MOST_NESTED_EXCESS:
            yield _REMEMBER
        if all(np.greater(convergence.drift(x), _MOST_DRIFT)):
            yield _DRIFT
    if (seen.ess or math.inf) < _LEAST_ESS:
        yield _FEW


def _stray_warning(strays: list[int], num_chains: int) -> list[str]:
    if not strays:
        return []
    named = ", ".join(map(str, strays[:8])) + (", ..." if len(strays) > 8 else "")
    return [
        Advice.of(_STRAYS, some=counted(len(strays), "chain"), chains=num_chains, indices=named)
    ]


def pair_traces(draws: Draws) -> tuple[Vectors, int]:
    """Whether some pairs of rows share a cluster, in evenly spaced draws, and that spacing.

    Unlike any summary of the sizes, these tell apart clusterings of the same shape.
    """
    chains, stored, _ = draws.labels.shape
    stride = math.ceil(stored / max(_CLUSTERINGS // chains, 16))
    labels = draws.labels[:, ::stride]
    first, second = _choose_pairs(labels)
    together = labels[..., first] == labels[..., second]
    varies = together.any((0, 1)) & ~together.all((0, 1))
    spacing = stride * int(draws.index[1] - draws.index[0]) if stored > 1 else 1
    return np.ascontiguousarray(together[..., varies], np.float32), spacing


def _choose_pairs(labels: Int[np.ndarray, "chain draw rows"]) -> Int[np.ndarray, "2 pairs"]:
    """All pairs of few rows; else half at random, and half that some draw puts together."""
    chains, stored, n = labels.shape
    if n * (n - 1) // 2 <= _PAIRS:
        return np.array(np.triu_indices(n, 1))
    random = np.random.default_rng(0)
    pairs = [random.integers(n, size=(2, _PAIRS // 2))]
    for chain in np.resize(random.permutation(chains), 32):
        rows = random.choice(n, min(n, 1024), replace=False)
        drawn = labels[chain, random.integers(stored), rows]
        _, first, which = np.unique(drawn, return_index=True, return_inverse=True)
        rows = rows[np.argsort(first[which], kind="stable")]  # whatever the slots' numbers
        places = random.integers(len(rows) - 1, size=_PAIRS // 64)
        pairs.append(np.stack([rows[places], rows[places + 1]]))
    return np.hstack(pairs)
