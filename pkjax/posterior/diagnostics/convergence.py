"""Statistics that say whether chains agree, in NumPy alone.

Importing ArviZ would take longer than summarising a whole run, so its ESS and R-hat are
computed here, and the tests hold them equal. A statistic that the draws leave undefined,
because they are too few or all the same, is `None`.
"""

import math
from statistics import NormalDist

import numpy as np
from jaxtyping import Float, Real

from pkjax.posterior.draws import NUM_STARTS

Trace = Real[np.ndarray, "chain draw"]
Vectors = Float[np.ndarray, "chain draw feature"]  # variances are summed over the features

LEAST_DRAWS = 4  # two in each half of a chain
MANY_CHAINS = 2 * NUM_STARTS


def ess(trace: Trace) -> float | None:
    """The bulk effective sample size (Vehtari et al. 2021)."""
    if trace.shape[1] < LEAST_DRAWS or np.ptp(_halves(trace)) == 0:
        return None
    z = normal_scores(_halves(trace))[..., 0]
    length = z.shape[1]
    spectrum = np.fft.rfft(z - z.mean(1, keepdims=True), 2 * length)
    covariance = np.fft.irfft((abs(spectrum) ** 2).mean(0))[:length] / length
    within = covariance[0] * length / (length - 1)
    rho = 1 - (within - covariance) / (covariance[0] + z.mean(1).var(ddof=1))
    rho[0] = 1
    # Geyer's rule: sums of neighbouring lags count while positive, and may not rise.
    pairs = rho[: max(1, (length - 1) // 2) * 2].reshape(-1, 2).sum(1)
    end = np.append(np.flatnonzero(pairs <= 0), len(pairs) - 1)[0]
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(rho[2 * end], 0)
    return float(z.size / max(time, 1 / math.log10(z.size)))


def rhat(trace: Trace) -> float | None:
    """The rank-normalised split R-hat: the worse of the bulk's and the tails'."""
    if trace.shape[1] < LEAST_DRAWS:
        return None
    halves = _halves(trace)
    both = (_rhat(normal_scores(part)) for part in (halves, abs(halves - np.median(halves))))
    return max((value for value in both if value is not None), default=None)


def pooled_rhat(x: Vectors) -> float | None:
    """The split R-hat of a vector."""
    return _rhat(_halves(x)) if x.shape[1] >= LEAST_DRAWS else None


def nested_rhat(x: Vectors) -> tuple[float | None, float | None]:
    """Nested R-hat (Margossian et al. 2024), over the groups of chains that share a start.

    Also gives the variance between the groups as a multiple of what chance would leave,
    which follows an F law when the starts are forgotten.
    """
    members = len(x) // NUM_STARTS
    x = x[: members * NUM_STARTS]
    means = x.mean(1, dtype=float).reshape(members, NUM_STARTS, x.shape[2])
    between, among = _variance(means.mean(0), 0), _variance(means, 0)
    ratio = _ratio(between, among + _variance(x, 1))
    return None if ratio is None else math.sqrt(1 + ratio), _ratio(members * between, among)


def drift(x: Vectors) -> tuple[float, float]:
    """How far the chains' common mean moves between halves: in SDs, and in standard errors."""
    if x.shape[1] < 2:
        return 0.0, 0.0
    first, second = np.split(_halves(x).mean(1, dtype=float), 2)
    shift = np.square((second - first).mean(0)).sum()
    size = _ratio(shift, _variance(x, 0)) or 0.0
    score = _ratio(shift * len(x), _variance(second - first, 0)) or 0.0
    return math.sqrt(size), math.sqrt(score)


def memory(x: Vectors, horizon: float) -> float:
    """The correlation that many chains would keep with their past after `horizon` draws.

    Short chains differ from each other whether they are stuck or healthy, but healthy ones
    are closing the gap. This carries on the fastest decay that the draws leave plausible.
    """
    quarter = x.shape[1] // 4
    if quarter == 0:
        return 0.0
    centred = x[:, -4 * quarter :] - x[:, -4 * quarter :].mean(0)
    spread = np.einsum("cdf,cdf->c", centred, centred).mean(dtype=float) / (4 * quarter)
    a, b, c, d = (part.mean(1, dtype=float) for part in np.split(centred, 4, axis=1))
    # Each chain's covariance over two quarters, and what it lost since one quarter. Both
    # lags weigh every draw alike, so that quick noise cancels.
    kept, lost = (a * c + b * d).sum(1) / 2, ((a - d) * (b - c)).sum(1) / 2
    # A few chains may sit in a rare state by chance, so the evidence is counted in chains.
    witnesses = _ratio(max(kept.sum(), 0) ** 2, np.square(kept).sum()) or 0.0
    if witnesses < 8:
        return 0.0
    correlation, lag = kept.mean() / spread, 2 * quarter
    most_lost = max(lost.mean() + 3 * lost.std() / math.sqrt(len(x)), 0)
    rate = min(-math.log(correlation) / lag, math.log1p(most_lost / kept.mean()) / quarter)
    return correlation * math.exp(-max(rate, 1 / (witnesses * lag)) * max(horizon - lag, 0))


def strays(x: Vectors) -> list[int]:
    """The chains that never come within twice a typical chain's farthest squared distance."""
    centred = x - x.mean((0, 1), dtype=float).astype(x.dtype)
    distance = np.einsum("cdf,cdf->cd", centred, centred)
    return np.flatnonzero(distance.min(1) > 2 * np.median(distance.max(1))).tolist()


def normal_scores(trace: Trace) -> Vectors:
    """The normal quantile of each value's rank, ties sharing theirs."""
    _, which, counts = np.unique(trace, return_inverse=True, return_counts=True)
    levels = (counts.cumsum() - (counts - 1) / 2 - 3 / 8) / (trace.size + 1 / 4)
    scores = np.fromiter(map(NormalDist().inv_cdf, levels.tolist()), float, len(levels))
    return scores[which].reshape(*trace.shape, 1)


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _rhat(x: Vectors) -> float | None:
    ratio = _ratio(_variance(x.mean(1, dtype=float), 0), _variance(x, 1))
    return None if ratio is None else math.sqrt(1 - 1 / x.shape[1] + ratio)


def _variance(x: np.ndarray, axis: int) -> float:
    """The variance along `axis`, summed over the last axis and averaged over any other."""
    if x.shape[axis] == 1:
        return 0.0
    # From the first value, so that equal values give exactly zero.
    return float((x - x.take([0], axis)).var(axis, ddof=1).sum(-1).mean())


def _ratio(top: float, bottom: float) -> float | None:
    if bottom > 0:
        return float(top / bottom)
    return math.inf if top > 0 else None
