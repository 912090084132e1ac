"""The few directions of a wide table that carry structure."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pkjax.data.columns.numbers import log_evidence_of_normals

Matrix = Float[np.ndarray, "rows d"]

_MOST_COMPONENTS = 12  # with more, clusters have too few rows for their covariances
_MOST_COLUMNS = 6
_MOST_ROWS = 5000
_FARTHEST = 5.0  # in standard deviations, lest one wild cell make a direction
_MARGIN = 1.05  # over a shuffled table's variances, which are themselves random
_LEAST_GAIN = 8.0  # in BIC's log likelihood, of two or three normals over one
_SURE = 5.0  # in standard errors
_IDLE = 0.1  # a column with less of its variance in the directions carries none of the structure


class Directions(NamedTuple):
    """Of the table `(x - centre) / spread`.

    Attributes:
        loadings: orthonormal columns, one for each direction.
        idle: the share of the table's columns that have next to no part in them.
    """

    centre: Float[np.ndarray, " d"]
    spread: Float[np.ndarray, " d"]
    loadings: Float[np.ndarray, "d directions"]
    idle: float


def find_directions(x: Matrix) -> Directions:
    """The principal components that pass a shuffled table's (Horn 1965), and any lone columns.

    A group that shows in one column alone has no principal component.
    """
    random = np.random.default_rng(0)
    x = x[np.sort(random.permutation(len(x))[:_MOST_ROWS])]
    centre, spread = _location_and_scale(x)
    z = np.nan_to_num(np.clip((x - centre) / spread, -_FARTHEST, _FARTHEST))
    z -= z.mean(0)
    variances, axes = _principal(z)
    is_real = variances > _MARGIN * _principal(random.permuted(z, axis=0))[0]
    loadings = axes[:, : np.append(is_real, False).argmin()]
    rest = z - z @ loadings @ loadings.T
    columns = _lone_columns(z, rest)[: _MOST_COMPONENTS - loadings.shape[1]]
    lone = np.zeros((z.shape[1], len(columns)))
    lone[columns, np.arange(len(columns))] = 1
    loadings = np.linalg.qr(np.c_[lone, loadings] if lone.size + loadings.size else axes[:, :1])[0]
    explained = 1 - (z - z @ loadings @ loadings.T).var(0) / np.maximum(z.var(0), 1e-12)
    return Directions(centre, spread, loadings, float((explained < _IDLE).mean()))


def _location_and_scale(x: Matrix) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.nanquantile(x, [0.002, 0.998], axis=0, method="nearest")
    tame = np.where(high > low, np.clip(x, low, high), x)
    centre, spread = np.nanmean(tame, 0), np.nanstd(tame, 0)
    # Pixels or answers share one scale, on which a column that hardly varies matters little.
    tops = np.nanmax(x, 0)
    if (tops == tops.max()).mean() > 0.5 and np.ptp(np.nanmin(x, 0)) == 0:
        spread = np.full_like(spread, spread.mean())
    return centre, np.where(spread > 0, spread, 1.0)


def _principal(z: Matrix) -> tuple[np.ndarray, Float[np.ndarray, "d components"]]:
    from scipy import linalg

    is_tall = len(z) >= z.shape[1]
    gram = z.T @ z if is_tall else z @ z.T
    top = [max(len(gram) - _MOST_COMPONENTS, 0), len(gram) - 1]
    values, vectors = (a[..., ::-1] for a in linalg.eigh(gram, subset_by_index=top))
    return values, vectors if is_tall else z.T @ vectors / np.sqrt(np.maximum(values, 1e-300))


def _lone_columns(z: Matrix, rest: Matrix) -> list[int]:
    """Those whose `rest`, beyond the components, is most of them and lies in clumps."""
    from scipy.stats import rankdata

    unit = rest / np.maximum(rest.std(0), 1e-12)
    # Kurtosis less squared skewness is one for two points, and three for a normal.
    flatness = (unit**4).mean(0) - (unit**3).mean(0) ** 2
    is_alone = rest.var(0) > 0.3 * z.var(0)
    gains = {}
    for j in [j for j in np.argsort(flatness) if is_alone[j]][: 3 * _MOST_COLUMNS]:
        values = np.sort(unit[:2000, j])
        if flatness[j] < 3 and len(np.unique(z[:2000, j])) >= 10:
            one = -len(values) * min(0.5, np.log(np.ptp(values)) - np.log(2 * np.pi) / 2)
            gains[int(j)] = log_evidence_of_normals(values, 0.0) - one
    found = [j for j in sorted(gains, key=lambda j: -gains[j]) if gains[j] > _LEAST_GAIN]
    if found:  # groups that overlap in a column may still be spread differently along it
        ranks = [rankdata(own, axis=0) / len(z) - 0.5 for own in (abs(unit), unit[:, found])]
        scores = abs(12 * ranks[0].T @ ranks[1]).max(1) / np.sqrt(len(z))
        found += [int(j) for j in np.argsort(-scores) if is_alone[j] and scores[j] > _SURE]
    return [*dict.fromkeys(found)][:_MOST_COLUMNS]
