"""Samplers on the device at hand, against a posterior that is small enough to enumerate."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from pkjax._backend.placement import as_devices
from pkjax._backend.platforms import shape_for
from pkjax.components import MultivariateNormal, Normal
from pkjax.kernels.assignment.hybrid import CHAINS_FOR_ONE_PASS
from pkjax.kernels.samplers import SAMPLERS, hybrid
from pkjax.model import Mixture
from pkjax.priors import PitmanYor
from pkjax.run.arguments import sampler_name
from pkjax.run.sample import sample

POINTS = np.array(
    [[-1.9, 0.3], [-1.4, -0.6], [-0.2, 0.1], [0.1, 0.9], [0.6, 0.4], [2.0, -1.1], [2.3, -0.4]]
)
SIGMA, THETA = 0.25, 0.8
KAPPA, DF, SCALE = 0.2, 4.0, 1.5  # of a normal-inverse-Wishart base, centred on zero

FALSE_ALARM = 1e-4  # the chance that a correct sampler fails its check
# Samplers, each with its number of columns. Between them they make every kind of assignment.
USUAL = (("hybrid", 1), (partial(hybrid, split_merge=1), 2), ("marginal", 1), ("collapsed", 2))
_LINE = "{:<21} {:<19} {:>13} {:>19} {:>6}  {}"
HEADING = f"Against all partitions of {len(POINTS)} points:\n" + _LINE.format(
    "sampler", "family", "largest error", "in standard errors", "limit", "verdict"
)


@dataclass(frozen=True)
class Check:
    """One sampler's chances of each number of clusters, and of each pair sharing one.

    Attributes:
        error: the largest distance from the true chance.
        standard_errors: the largest such distance in Monte Carlo errors.
        limit: the most of those that a correct sampler would show.
    """

    sampler: str
    family: str
    error: float
    standard_errors: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.standard_errors <= self.limit

    def __str__(self) -> str:
        figures = f"{self.error:.4f}", f"{self.standard_errors:.1f}", f"{self.limit:.1f}"
        return _LINE.format(
            self.sampler, self.family, *figures, "exact" if self.passed else "BIASED"
        )


def cases_for(samplers: Sequence[str] | None) -> Sequence[tuple[Any, int]]:
    """Each sampler with its number of columns, or the usual ones."""
    return [(SAMPLERS[name], 1) for name in samplers] if samplers else USUAL


def check(sampler: Any, columns: int, **options: Any) -> Check:
    family: Any = Normal(0.0, KAPPA, DF / 2, SCALE / 2)  # type: ignore[arg-type]
    if columns > 1:
        family = MultivariateNormal(np.zeros(columns), KAPPA, DF, SCALE * np.eye(columns))  # type: ignore[arg-type]
    model = Mixture(PitmanYor(SIGMA, THETA), family)  # type: ignore[arg-type]
    x = POINTS[:, :columns].squeeze()
    usual: dict[str, Any] = {"num_chains": 256, "num_warmup": 100, "num_samples": 500}
    if sampler in ("hybrid", hybrid) and shape_for(as_devices(options.get("devices"))[0]) != "cpu":
        usual["num_chains"] = CHAINS_FOR_ONE_PASS
    post = sample(model, x, sampler=sampler, capacity=12, progress=False, **usual | options)
    truth, seen = enumerated(columns), _events(np.asarray(post.labels))
    means, total = seen.mean(1), seen.shape[0] * seen.shape[1]
    # An event too rare to show in the chains' spread is as uncertain as in independent draws.
    variance = np.maximum(means.var(0, ddof=1) / len(means), truth * (1 - truth) / total)
    gaps = np.abs(means.mean(0) - truth)
    return Check(
        sampler=sampler_name(sampler),
        family=type(family).__name__,
        error=float(gaps.max()),
        standard_errors=float((gaps / np.sqrt(variance + (2 / total) ** 2)).max()),
        limit=float(-special.stdtrit(len(means) - 1, FALSE_ALARM / 2 / len(truth))),
    )


@cache
def enumerated(columns: int) -> np.ndarray:
    """The posterior chance of each of the `_events`."""
    labels = np.array([*_partitions(len(POINTS))])
    log_weights = [_log_weight(own, POINTS[:, :columns]) for own in labels]
    return special.softmax(log_weights) @ _events(labels)


def _events(labels: np.ndarray) -> np.ndarray:
    n = labels.shape[-1]
    clusters = 1 + (np.diff(np.sort(labels)) > 0).sum(-1, keepdims=True)
    first, second = np.triu_indices(n, 1)
    together = labels[..., first] == labels[..., second]
    return np.concatenate([clusters == np.arange(1, n + 1), together], -1)


def _partitions(n: int) -> Iterator[tuple[int, ...]]:
    for labels in itertools.product(*(range(row + 1) for row in range(n))):
        if all(labels[row] <= 1 + max(labels[:row]) for row in range(1, n)):
            yield labels


def _log_weight(labels: np.ndarray, x: np.ndarray) -> float:
    """The partition's prior times its clusters' evidence, up to a constant."""
    sizes, d = np.bincount(labels), x.shape[1]
    total = np.log(THETA + SIGMA * np.arange(1, len(sizes))).sum()
    for cluster, m in enumerate(sizes):
        rows = x[labels == cluster]
        scale = SCALE * np.eye(d) + rows.T @ rows - np.outer(rows.sum(0), rows.sum(0)) / (KAPPA + m)
        total += special.gammaln(m - SIGMA) - special.gammaln(1 - SIGMA)
        total += special.multigammaln((DF + m) / 2, d) - special.multigammaln(DF / 2, d)
        total += d / 2 * (DF * np.log(SCALE) + np.log(KAPPA / (KAPPA + m)))
        total -= (DF + m) / 2 * np.linalg.slogdet(scale)[1]
    return float(total)
