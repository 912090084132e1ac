"""The few directions of a wide table that carry structure."""

from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pkjax.data.columns.numbers import log_evidence_of_normals
from pkjax.data.columns.scales import Matrix, location_and_scale
from pkjax.data.columns.ties import point_masses

_MOST_COMPONENTS = 12  # with more, clusters have too few rows for their covariances
_MOST_COLUMNS, _MOST_LOOKED_AT = 6, 300
_MOST_ROWS = 5000
_FARTHEST = 5.0  # in standard deviations, lest one wild cell make a direction
_MARGIN = 1.05  # over a shuffled table's variances, which are themselves random
_LEAST_GAIN = 8.0  # in BIC's log likelihood, of two or three normals over one
_TIED = 0.3  # a share of the cells. So many of one value are no clump
_FEWEST_TIED = 3
_TWO_CLUMPS = 1.6  # the most flatness that a column with point masses may have without them
_SURE = 5.0  # in standard errors
_IDLE = 0.1  # a column with less of its variance in the directions carries none of the structure


class Directions(NamedTuple):
    """Of the table `(x - centre) / spread`.

    Attributes:
        loadings: orthonormal columns, one for each direction.
        steps: to which each is rounded, if it is a lone column with tied cells, or else zero.
        idle: the share of the table's columns that have next to no part in them.
    """

    centre: Float[np.ndarray, " d"]
    spread: Float[np.ndarray, " d"]
    loadings: Float[np.ndarray, "d directions"]
    steps: Float[np.ndarray, " directions"]
    idle: float


def find_directions(x: Matrix) -> Directions:
    """The principal components that pass a shuffled table's (Horn 1965), and any lone columns.

    A group that shows in one column alone has no principal component.
    """
    random = np.random.default_rng(0)
    x = x[np.sort(random.permutation(len(x))[:_MOST_ROWS])]
    centre, spread = location_and_scale(x)
    z = np.nan_to_num(np.clip((x - centre) / spread, -_FARTHEST, _FARTHEST))
    z -= z.mean(0)
    # They are counted at unit variances, as a shuffle keeps any that are larger than the rest.
    unit = z / np.maximum(z.std(0), 1e-12)
    is_real = _principal(unit)[0] > _MARGIN * _principal(random.permuted(unit, axis=0))[0]
    axes = _principal(z)[1]
    loadings = axes[:, : np.append(is_real, False).argmin()]
    rest = z - z @ loadings @ loadings.T
    columns = _lone_columns(x, z, rest)[: _MOST_COMPONENTS - loadings.shape[1]]
    lone = np.zeros((z.shape[1], len(columns)))
    lone[columns, np.arange(len(columns))] = 1
    loadings = np.linalg.qr(np.c_[lone, loadings] if lone.size + loadings.size else axes[:, :1])[0]
    explained = 1 - (z - z @ loadings @ loadings.T).var(0) / np.maximum(z.var(0), 1e-12)
    steps = np.zeros(loadings.shape[1])
    steps[: len(columns)] = [_step_of(z[:, j]) for j in columns]
    return Directions(centre, spread, loadings, steps, float((explained < _IDLE).mean()))


def _principal(z: Matrix) -> tuple[np.ndarray, Float[np.ndarray, "d components"]]:
    from scipy import linalg

    is_tall = len(z) >= z.shape[1]
    gram = z.T @ z if is_tall else z @ z.T
    top = [max(len(gram) - _MOST_COMPONENTS, 0), len(gram) - 1]
    values, vectors = (a[..., ::-1] for a in linalg.eigh(gram, subset_by_index=top))
    return values, vectors if is_tall else z.T @ vectors / np.sqrt(np.maximum(values, 1e-300))


def _lone_columns(x: Matrix, z: Matrix, rest: Matrix) -> list[int]:
    """Those whose `rest`, beyond the components, is most of them and lies in clumps."""
    from scipy.stats import rankdata

    unit = rest / np.maximum(rest.std(0), 1e-12)
    flatness, is_alone = _flatness(unit), rest.var(0) > 0.3 * z.var(0)
    gains, random = {}, np.random.default_rng(0)
    flat = [j for j in np.argsort(flatness) if is_alone[j] and flatness[j] < 3]
    smooth = (j for j in flat[:_MOST_LOOKED_AT] if _is_smooth(x[:2000, j]))
    for j in islice(smooth, 3 * _MOST_COLUMNS):
        # Tied cells are spread over their step, or each value would pass for a clump.
        dither = _step_of(z[:, j]) / rest[:, j].std() * random.uniform(-0.5, 0.5, len(z))
        values = np.sort((unit[:, j] + dither)[:2000])
        one = -len(values) * min(0.5, np.log(np.ptp(values)) - np.log(2 * np.pi) / 2)
        gains[int(j)] = log_evidence_of_normals(values, 0.0) - one
    found = [j for j in sorted(gains, key=lambda j: -gains[j]) if gains[j] > _LEAST_GAIN]
    if found:  # groups that overlap in a column may still be spread differently along it
        ranks = [rankdata(own, axis=0) / len(z) - 0.5 for own in (abs(unit), unit[:, found])]
        scores = abs(12 * ranks[0].T @ ranks[1]).max(1) / np.sqrt(len(z))
        found += [int(j) for j in np.argsort(-scores) if is_alone[j] and scores[j] > _SURE]
    return [*dict.fromkeys(found)][:_MOST_COLUMNS]


def _flatness(x: np.ndarray) -> np.ndarray:
    """Kurtosis less squared skewness, which is one for two points and three for a normal."""
    unit = (x - x.mean(0)) / np.maximum(x.std(0), 1e-12)
    return (unit**4).mean(0) - (unit**3).mean(0) ** 2


def _is_smooth(cells: np.ndarray) -> bool:
    """Whether any clumps in a column are more than a few values that many cells hold."""
    cells = cells[~np.isnan(cells)]
    counts = np.unique(cells, return_counts=True)[1]
    if len(counts) < 10:
        return False
    if masses := point_masses(cells, 0.0, ()):
        return bool(_flatness(cells[~np.isin(cells, masses)]) < _TWO_CLUMPS)
    return bool(counts.max() < _TIED * len(cells))


def _step_of(cells: np.ndarray) -> float:
    """The widest between two neighbouring values that many cells hold. On logs, steps differ."""
    levels, counts = np.unique(cells, return_counts=True)
    is_common = counts >= max(_FEWEST_TIED, 0.02 * len(cells))
    steps = np.diff(levels)[is_common[1:] & is_common[:-1]]
    # The widest of many may be the gap between two groups.
    return float(min(steps.max(), 2 * np.median(steps))) if len(steps) > 1 else 0.0
