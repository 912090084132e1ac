"""Columns that add nothing to those before them, or that hold too little to learn from."""

from collections.abc import Collection, Mapping
from typing import TypeVar

import numpy as np

Key = TypeVar("Key")

_FEWEST_CELLS = 10
_LEAST_SHARE = 0.05
_EXACT = 1e-6  # of a column's SD, which is about what float32 resolves


def redundant(
    numbers: Mapping[Key, np.ndarray],
    categories: Mapping[Key, np.ndarray],
    titles: Mapping[Key, str],
    keep: Collection[Key] = (),
) -> dict[Key, str]:
    """The reason to leave out each such column that is not in `keep`.

    A copy would count its column twice, and would make every cluster infinitely thin.
    Categories come as codes, and a missing cell is NaN.
    """
    columns = {**numbers, **categories}
    reasons = {key: "nearly all missing" for key in columns if _is_sparse(columns[key])}
    if len(reasons) == len(columns):
        reasons = {}
    for group, same in ((numbers, _on_a_line), (categories, _same_groups)):
        earlier: list[Key] = []
        for key in (key for key in group if key not in reasons):
            twins = [other for other in earlier if same(group[key][:300], group[other][:300])]
            if twin := [other for other in twins if same(group[key], group[other])]:
                reasons[key] = f"a copy of {titles[twin[0]]}"
            else:
                earlier.append(key)
    rest = {key: values for key, values in numbers.items() if key not in reasons}
    reasons |= dict.fromkeys(_sums(rest), "an exact sum of multiples of earlier columns")
    return {key: reason for key, reason in reasons.items() if key not in keep}


def _is_sparse(values: np.ndarray) -> bool:
    seen = int((~np.isnan(values)).sum())
    return seen <= _LEAST_SHARE * len(values) or seen < min(_FEWEST_CELLS, len(values) / 4)


def _standardised(x: np.ndarray) -> np.ndarray:
    x = (x - np.median(x, 0)) / np.where(np.ptp(x, 0) > 0, np.ptp(x, 0), 1)
    x -= x.mean(0)
    return x / np.where(x.std(0) > 0, x.std(0), 1)


def _on_a_line(values: np.ndarray, other: np.ndarray) -> bool:
    seen = ~np.isnan(values)
    if np.isnan(other[seen]).any():
        return False
    if seen.sum() < 5:  # so few lie on a line by chance
        return np.array_equal(values[seen], other[seen])
    a, b = _standardised(values[seen]), _standardised(other[seen])
    return bool(min((a - b).std(), (a + b).std()) < _EXACT)


def _same_groups(codes: np.ndarray, other: np.ndarray) -> bool:
    codes, other = np.nan_to_num(codes, nan=-1), np.nan_to_num(other, nan=-1)
    return (
        len(codes) >= 30
        and len({*map(len, map(np.unique, (codes, other, codes + 1j * other)))}) == 1
    )


def _sums(numbers: Mapping[Key, np.ndarray]) -> list[Key]:
    if len(numbers) < 3:
        return []
    x = np.stack(list(numbers.values()), 1)
    x = x[~np.isnan(x).any(1)]
    if len(x) < 2 * len(numbers) + 5:  # too few rows to tell
        return []
    found, basis = [], np.empty((len(x), 0))
    for key, column in zip(numbers, _standardised(x).T / np.sqrt(len(x)), strict=True):
        rest = column - basis @ (column @ basis)
        if (length := np.linalg.norm(rest)) > _EXACT:
            basis = np.c_[basis, rest / length]
        elif column.any():
            found.append(key)
    return found
