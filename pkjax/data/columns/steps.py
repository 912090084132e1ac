"""The step to which a column's numbers were rounded."""

import numpy as np

_ON_GRID = 0.85  # the share of cells that must be multiples of a step
_TIED = 0.9  # with more distinct values than this share of the cells, ties do no harm
_LEVELS = 200  # the commonest values, in which a step is sought that the writing has blurred
_MOST_TRIES = 4000
_LOG_ODDS = 5.0  # against such a step by chance


def rounding_step(values: np.ndarray) -> float:
    """The coarsest step that most cells keep to, or zero if rounding makes no difference."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 2:
        return 0.0
    gaps, spread = np.diff(levels), float(np.ptp(levels))
    if len(levels) > 20:  # which one wild value must not set
        spread = min(spread, 100 * float(np.ptp(levels[2:-2])))
    gaps = gaps[gaps > 1e-9 * spread]  # or it is a float's rounding, and not a person's
    if len(levels) > 0.98 * len(values) and gaps.min() < 1e-4 * spread:
        return 0.0
    # From the commonest value, which lies on every grid and so is no evidence for any.
    offsets = np.delete(levels, counts.argmax()) - levels[counts.argmax()]
    weights = np.delete(counts, counts.argmax())
    largest, usual = np.quantile(gaps, [0.75, 0.5], method="lower")
    powers = 10.0 ** np.arange(np.floor(np.log10(gaps.min())) - 2, np.log10(largest) + 2)
    steps = {*np.outer(powers, [1, 2, 2.5, 5]).ravel(), *[usual, gaps.min()] * (len(levels) > 5)}
    for step in sorted((s for s in steps if s <= spread * (1 + 1e-6)), reverse=True):
        on_grid = np.abs(offsets / step - np.rint(offsets / step)) < 0.005
        if np.average(on_grid, weights=weights) >= _ON_GRID:
            return float(f"{_step_before_writing(levels, counts, step):.6g}")
    return float(f"{gaps.min():.3g}") if len(levels) < len(values) else 0.0


def _step_before_writing(levels: np.ndarray, counts: np.ndarray, written: float) -> float:
    """A coarser step whose multiples were rounded again, to `written`, or else that one.

    Means of six ratings are written as 0.17, 0.33 and 0.5, and whole inches as 170, 173 and 175 cm.
    """
    if len(levels) > _TIED * counts.sum():
        return written
    values = (levels - levels[counts.argmax()]) / written
    common = np.sort(np.argsort(-counts, kind="stable")[:_LEVELS])
    for gap in np.unique(np.quantile(np.diff(values), [0, 0.25, 0.5], method="lower"))[::-1]:
        lowest, highest = 1 / (gap + 1), 1 / max(gap - 1, 2)
        tries = int(16 * np.ptp(values[common]) * (highest - lowest)) + 2
        if lowest >= highest or tries > _MOST_TRIES:
            continue
        step, start = _best_grid(values[common], np.linspace(lowest, highest, tries))
        hits = _is_near(values, step, start)
        others = values[common, None] + np.arange(1, 61)
        chance = max(_is_near(others, step, start).mean(), 1 / step)
        is_usual = np.average(hits, weights=counts) >= _ON_GRID
        if is_usual and _surprise(hits[2:], chance) > _LOG_ODDS + np.log(tries):  # two fix a grid
            return written * (round(step) if abs(step - round(step)) < 0.005 else step)
    return written


def _best_grid(values: np.ndarray, rates: np.ndarray) -> tuple[float, float]:
    """A step and a start, from the strongest of the frequencies and then by least squares."""
    waves = np.exp(2j * np.pi * np.outer(rates, values)).sum(1)
    best = np.abs(waves).argmax()
    turns = np.rint(values * rates[best] - np.angle(waves[best]) / (2 * np.pi))
    step, start = np.linalg.lstsq(np.c_[turns, np.ones_like(turns)], values)[0]
    return max(step, 1), start


def _is_near(values: np.ndarray, step: float, start: float) -> np.ndarray:
    """Within half a unit of the grid, and a little more for the error in the grid."""
    return np.abs((values - start + step / 2) % step - step / 2) < 0.6


def _surprise(hits: np.ndarray, chance: float) -> float:
    """Chernoff's bound on minus the log probability of so many hits."""
    if not len(hits) or (share := hits.mean()) <= chance:
        return 0.0
    return float(np.log(np.where(hits, share / chance, (1 - share) / (1 - chance))).sum())
