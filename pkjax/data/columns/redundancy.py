"""Columns that add nothing to the others, or that hold too little to learn from."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from pkjax.data.columns.kind import Kind, Numbers
from pkjax.data.columns.steps import rounding_step

Key = TypeVar("Key")

_FEWEST_CELLS = 10
_LEAST_SHARE = 0.05
_MOST_COMPARED = 50  # columns
_MOST_SEARCHED = 50  # columns. A copy among more does no harm, as they are projected
_WILD = 20  # times the range of most values
_MOST_ROWS = 20_000
_LEAST_UNEXPLAINED = 1e-3  # of a column's variance
_EXACT = 1e-6  # of a column's SD, which is about what float32 resolves


def redundant(
    columns: Mapping[Key, np.ndarray],
    guesses: Mapping[Key, Numbers],
    titles: Mapping[Key, str],
    keep: Collection[Key] = (),
) -> dict[Key, str]:
    """The reason to leave out each such column that is not in `keep`.

    A copy or a derived column makes every cluster as thin as a sheet. Each cluster then costs so
    much under the base measure that real ones are run together.
    Categories come as codes, and a missing cell is NaN.
    """
    categories = {key: columns[key] for key in columns if guesses[key].kind == Kind.CATEGORY}
    numbers = {key: columns[key] for key in columns if key not in categories}
    numbers = _without_wild_rows(numbers) if len(numbers) <= _MOST_SEARCHED else {}
    reasons = {key: "nearly all missing" for key in columns if _is_sparse(columns[key])}
    if len(reasons) == len(columns):
        reasons = {}
    categories = categories if len(categories) <= 10 * _MOST_SEARCHED else {}
    for group, same in ((numbers, _on_a_line), (categories, _same_groups)):
        earlier: list[Key] = []
        for key in (key for key in group if key not in reasons):
            twins = [other for other in earlier if same(group[key][:300], group[other][:300])]
            if twin := [other for other in twins if same(group[key], group[other])]:
                reasons[key] = f"a copy of {titles[twin[0]]}"
            else:
                earlier.append(key)
    rest = {key: values for key, values in numbers.items() if key not in reasons}
    reasons |= dict.fromkeys(_derived(rest), "computed from other columns")
    return {key: reason for key, reason in reasons.items() if key not in keep}


def _without_wild_rows(numbers: dict[Key, np.ndarray]) -> dict[Key, np.ndarray]:
    """One row of 99999999 would put all the columns on a line."""
    is_tame: Any = np.s_[:]
    for values in numbers.values():
        if len(levels := np.unique(values[~np.isnan(values)])) >= 20:
            low, high = np.quantile(levels, [0.1, 0.9])
            is_wild = abs(values - low) > _WILD * (high - low)
            is_tame = ~is_wild if isinstance(is_tame, slice) else is_tame & ~is_wild
    return {key: values[is_tame] for key, values in numbers.items()}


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


def _derived(numbers: Mapping[Key, np.ndarray]) -> Iterator[Key]:
    """Columns that are sums or products of powers of others, as closely as rounding can tell."""
    if not 2 <= len(numbers) <= _MOST_COMPARED:
        return
    keys, x = list(numbers), np.stack(list(numbers.values()), 1)
    complete = x[~np.isnan(x).any(1)]
    if len(complete) < max(2 * len(keys) + 10, 0.9 * len(x)):
        return
    x = complete[:: -(-len(complete) // _MOST_ROWS)]
    steps, kept = np.array([rounding_step(column) for column in x.T]), np.ptp(x, 0) > 0
    positive = (x > 0).all(0)
    safe = np.where(positive, x, 1)
    for z, errors, usable in ((x, steps + 0 * x, kept), (np.log(safe), steps / safe, positive)):
        while len(some := np.flatnonzero(kept & usable)) > 1:
            if (found := _best_fixed(z[:, some], errors[:, some])) is None:
                break
            kept[some[found]] = False
            yield keys[some[found]]


def _best_fixed(x: np.ndarray, steps: np.ndarray) -> int | None:
    """The column that the others fix best, if they fix one. Of equals, the last."""
    spread = np.ptp(x, 0)
    noise = ((steps / spread) ** 2).mean(0) / 12 / (x / spread).var(0) + _EXACT**2
    z = _standardised(x)
    precision = np.linalg.inv(z.T @ z / len(z) + 0.1 * _EXACT**2 * np.eye(len(noise)))
    left = 1 / precision.diagonal()  # the share of each column's variance
    fixed = (left < _LEAST_UNEXPLAINED) & (left < 1.5 * noise @ (precision * left) ** 2)
    return (
        int(np.flatnonzero(fixed & (left < 1.05 * left[fixed].min()))[-1]) if fixed.any() else None
    )
