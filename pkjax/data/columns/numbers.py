"""What kind of numbers a column holds."""

import numpy as np

from pkjax.data.columns.angles import is_angle
from pkjax.data.columns.codes import missing_codes
from pkjax.data.columns.kind import Kind, Numbers
from pkjax.data.columns.names import COUNT, words_of
from pkjax.data.columns.steps import rounding_step
from pkjax.data.columns.ties import point_masses, steps_of

_LONGEST_SCALE = 10  # from a rating's lowest to its highest
_SAMPLE = 2000


def guess_numbers(name: str | None, values: np.ndarray, kind: Kind | None = None) -> Numbers:
    """From a column's name and its cells, with NaN for missing ones. `kind` overrules the guess."""
    values, words = values[~np.isnan(values)], words_of(name or "")
    if not len(values):
        return Numbers(kind or Kind.MEASUREMENT)
    if kind == Kind.ANGLE or (kind is None and is_angle(words, values)):
        return Numbers(Kind.ANGLE, rounding_step(values))
    step, grids = steps_of(values)
    is_smooth = (kind or _kind(words, values, step)) not in (Kind.RATING, Kind.CATEGORY)
    masses = point_masses(values, step, grids) if is_smooth else (*missing_codes(values),)
    if masses:
        values = values[~np.isin(values, masses)]
        step, grids = steps_of(values)
    # Whoever rounds large values more than small ones thinks in ratios.
    is_relative = values.min() > 0 and any(least for _, least in grids)
    kind = kind or (Kind.AMOUNT if is_relative else _kind(words, values, step))
    if kind == Kind.CATEGORY:
        return Numbers(kind)
    if kind in (Kind.COUNT, Kind.RATING):
        return Numbers(kind, masses=masses)
    if kind == Kind.AMOUNT and not step and values.min() == 0 < values.max():
        step = float(values[values > 0].min())  # a zero is then whatever lies below the rest
    return Numbers(kind, step, grids, masses)


def is_joint(rows: int, columns: int) -> bool:
    """Whether the correlations of so many columns can be learned, in fair time."""
    return columns <= 20 or columns <= min(50, rows / 2)


def _kind(words: str, values: np.ndarray, step: float) -> Kind:
    levels = np.unique(values)
    lowest, span, whole = levels[0], np.ptp(levels), not (levels % 1).any()
    if whole and lowest >= 0 and COUNT.fullmatch(words):
        return Kind.COUNT
    if len(levels) == 2 and len(values) >= 5 and whole and span == 1:
        return Kind.CATEGORY
    if whole and span <= _LONGEST_SCALE and len(values) >= 3 * len(levels) > 3:
        # A scale's top is in use, while counts thin out.
        thins_out = np.mean(values == levels[-1]) < 0.02 and _skewness(values) > 0.3
        return Kind.COUNT if thins_out and 0 <= lowest <= 1 and span != 4 else Kind.RATING
    if 2 <= len(levels) <= min(5, len(values) / 10):  # a cluster would shrink onto each value
        return Kind.CATEGORY
    if lowest < 0 or len(levels) < 10:
        return Kind.MEASUREMENT
    if whole and step == 1 and lowest <= 3 and np.median(values) < 1000 and _skewness(values) > 0.3:
        return Kind.COUNT
    return Kind.AMOUNT if _is_amount(values, step) else Kind.MEASUREMENT


def _is_amount(values: np.ndarray, step: float) -> bool:
    """Skewed, and better fitted on the log scale. A few groups can be skewed on either."""
    some = np.sort(values[values > 0])
    some = some[np.linspace(0, len(some) - 1, min(len(some), _SAMPLE)).astype(int)]
    if _skewness(values) <= 1:
        return False
    some, step = some / some[-1], step / some[-1]
    logs = np.log(some)
    on_logs = log_evidence_of_normals(logs, (step / np.exp(logs.mean())) ** 2 / 12) - logs.sum()
    return bool(on_logs > log_evidence_of_normals(some, step**2 / 12) + 2)


def _skewness(values: np.ndarray) -> float:
    z = (values - np.median(values)) / (np.ptp(values) or 1)
    z -= z.mean()
    return float((z**3).mean() / (z**2).mean() ** 1.5) if z.any() else 0.0


def log_evidence_of_normals(ordered: np.ndarray, least_variance: float) -> float:
    """The best BIC, as a log likelihood, of one to three normals fitted by EM."""
    n, best = len(ordered), -np.inf
    for count in (1, 2, 3):
        shares = (np.arange(n) * count // n == np.arange(count)[:, None]).astype(float)
        for _ in range(40 if count > 1 else 1):
            sizes = shares.sum(1, keepdims=True) + 1e-9
            squares = (ordered - shares @ ordered[:, None] / sizes) ** 2
            scatters = (shares * squares).sum(1, keepdims=True)
            variances = (scatters + 2 * scatters.sum() / n) / (sizes + 2) + least_variance + 1e-30
            terms = np.log(sizes / n) - (np.log(variances) + squares / variances) / 2
            totals = np.logaddexp.reduce(terms)
            shares = np.exp(terms - totals)
        best = max(best, totals.sum() - 1.5 * count * np.log(n))
    return float(best)
