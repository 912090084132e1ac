"""Why many cells hold one value: a coarser rounding of some of them, or a point mass."""

import numpy as np

from pkjax.data.chance import log_poisson_tail
from pkjax.data.columns.codes import missing_codes
from pkjax.data.columns.steps import rounding_step

Grid = tuple[float, float]  # a step, and the least size of a value that may be rounded to it

_FEWEST_CELLS, _LEAST_SHARE = 5, 0.02  # of a point mass
_LEAST_OF_ROOT = 1 / 3  # times the root of a long column's cells, since fewer then make a cluster
_LOG_CHANCE = np.log(1e-5)
_EXCESS = (2, 5)  # over its neighbours, at an end or zero, and where it may be a tight group's peak
_TIED = 3  # cells for each value
_MOST_MASSES = 3  # more are the levels of a coarse scale
_FEWEST_OTHER_VALUES = 8
_CLOSE = 0.02  # in SDs for a mean, and as a share of the cells for a median
_FRACTIONS = (1, 2, 2.5, 5, *(10 / parts for parts in (3, 6, 7, 8, 9)))


def on_grid(values: np.ndarray, grid: Grid, finest: float) -> np.ndarray:
    """A grid's values may have been written to the `finest` step, as a third is written 0.33."""
    step, least = grid
    off = abs(values / step - np.rint(values / step))
    return (off < max(0.002, 0.49 * finest / step)) & (abs(values) >= least)


def steps_of(values: np.ndarray) -> tuple[float, tuple[Grid, ...]]:
    """The step to which all cells keep, and any coarser ones of some cells, the coarsest first."""
    step = rounding_step(values)
    finest, grids = _by_size(values) or (step, _heaped(values, step))
    # A grid too fine to tie many cells can do no harm.
    cells = [values[on_grid(values, grid, finest)] for grid in grids]
    matters = any(len(own) >= _TIED * len(np.unique(own)) for own in cells)
    return (finest, grids) if matters else (step, ())


def _by_size(values: np.ndarray) -> tuple[float, tuple[Grid, ...]] | None:
    """As when a fixed number of digits is kept."""
    values = values[values != 0]
    decades = np.floor(np.log10(abs(values)))
    steps = {
        float(10.0**decade): rounding_step(own)
        for decade in np.unique(decades)
        if len(own := values[decades == decade]) >= 10 and len(np.unique(own)) >= 5
    }
    if len(steps) < 2:
        return None
    finest = min(steps.values())
    grids: dict[float, float] = {}
    for least, step in steps.items():
        hits, is_large = on_grid(values, (step or 1, 0), 0), abs(values) >= least
        if (
            step > 4 * finest
            and hits[is_large].mean() > 0.9 > hits[~is_large].sum() / max((~is_large).sum(), 1)
            and not is_large.all()
        ):
            grids.setdefault(step, least)
    return (finest, tuple(sorted(grids.items(), reverse=True))) if grids else None


def _heaped(values: np.ndarray, finest: float) -> tuple[Grid, ...]:
    """As when some people give their age in tens, or some means of three answers were imputed."""
    levels, counts = np.unique(values, return_counts=True)
    if (counts >= 3).sum() < 4:
        return ()
    # Two values might be point masses, and so are no evidence of a grid.
    order = np.argsort(-counts, kind="stable")[2:]
    levels, counts, excesses = levels[order], counts[order], {}
    power = 10.0 ** np.floor(np.log10(np.diff(np.sort(levels[counts >= 3][:12])).min()))
    for step in np.outer([power / 10, power, 10 * power], _FRACTIONS).ravel():
        hits, chance = on_grid(levels, (step, 0), finest), max(finest / step, 0.004)
        seen, expected = counts[hits].sum(), chance * counts.sum()
        is_sure = seen > 2 * expected and log_poisson_tail(seen, expected) < 2 * _LOG_CHANCE
        if is_sure and (counts[hits] >= 3).sum() >= 3:
            excesses[float(step)] = (seen - expected) / counts.sum()
    # A fraction of the true step holds the same cells, and a few more by chance.
    enough = max(0.1, max(excesses.values(), default=0) - 0.03)
    steps = [step for step, excess in excesses.items() if excess >= enough]
    return ((max(steps), 0.0),) if steps else ()


def point_masses(values: np.ndarray, finest: float, grids: tuple[Grid, ...]) -> tuple[float, ...]:
    """The values that far more cells hold than hold their neighbours, and codes such as -999."""
    levels, counts = np.unique(values, return_counts=True)
    coarseness = sum((on_grid(levels, grid, finest) for grid in grids), np.zeros(len(levels)))
    found, common = [], _LEAST_SHARE * len(values)
    fewest = max(_FEWEST_CELLS, min(common, _LEAST_OF_ROOT * len(values) ** 0.5))
    for at in np.flatnonzero(counts >= fewest):
        alike = np.flatnonzero(coarseness >= coarseness[at])
        excess = _EXCESS[bool(0 < at < len(levels) - 1 and levels[at])]
        nearest = np.argsort(abs(levels[alike] - levels[at]), kind="stable")[1 : 1 + 2 * excess]
        most = counts[alike[nearest]].max(initial=1)
        if counts[at] > excess * most and log_poisson_tail(counts[at], most) < _LOG_CHANCE:
            found.append(at)
    if len(found) > _MOST_MASSES:
        found = [at for at in found if counts[at] >= common]
    if len(found) > _MOST_MASSES or len(levels) - len(found) < _FEWEST_OTHER_VALUES:
        found = []
    return tuple(sorted({*levels[found].tolist(), *missing_codes(values)}))


def placeholders(values: np.ndarray, masses: tuple[float, ...], step: float) -> list[float]:
    """The point masses that stand for a missing cell: codes, and a mean or a median filled in."""
    codes = missing_codes(values)

    def is_filled_in(value: float) -> bool:
        rest = values[~np.isin(values, [value, *codes])]
        # A usual value, such as a week of 40 hours, may well lie near the middle. So a match must
        # be closer than chance would make it.
        is_fine = value != 0 and step <= _CLOSE * rest.std()
        is_mean = abs(value - rest.mean()) <= max(0.51 * step * is_fine, 1e-5 * rest.std())
        # The cells that held the median before it was filled in are not among the rest.
        ties = np.mean(abs(rest - value) <= 1.5 * step) + 2 / len(rest)
        is_median = value != 0 and abs(np.mean(rest < value) - 0.5) <= min(ties / 2, _CLOSE)
        return bool(rest.min() < value < rest.max() and (is_mean or is_median))

    return [value for value in masses if value in codes or is_filled_in(value)]
