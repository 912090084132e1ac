"""Numbers such as -999, which stand for a missing cell."""

from typing import Any

import numpy as np

_NINES = [
    float(f"{'9' * whole}.{'9' * fraction}") for whole in range(2, 10) for fraction in range(4)
]
# Surveys tell a refusal from "don't know" by 97, 98 and 99, or by 77, 88 and 99.
_SURVEY = [
    code
    for digits in range(2, 7)
    for code in (10**digits - 2, 10**digits - 3, int("8" * digits), int("7" * digits))
]
_FILLS = [32767, 32768, 65535, 2**31 - 1, 2**31, 1e20, 1e30, 1e36, 9.96921e36]
_CODES = np.array([*_NINES, *_SURVEY, *_FILLS])
_SMALL_CODES = np.array([-9.99, -9.9, -9, -8, -7, -1])


def is_code(values: Any) -> Any:
    """Whether point masses are customary codes. A ceiling of 99 is taken for one too."""
    return np.isin(np.abs(values), _CODES) | np.isin(values, _SMALL_CODES)


def missing_codes(values: np.ndarray) -> dict[float, int]:
    """The customary codes that stand apart from the other values, each with its count."""
    levels, counts = np.unique(values, return_counts=True)
    coded = np.isin(abs(levels), _CODES) | np.isin(levels, _SMALL_CODES)
    if (~coded).sum() < 2:
        return {}
    low, high = levels[~coded][[0, -1]]
    with np.errstate(over="ignore"):
        apart = (levels < low - (high - low)) | (levels > high + (high - low))
    if low >= 0:  # a lone -1 below 0, 1, 2 is the next whole number, and no code
        apart |= (levels < -1) | ((levels == -1) & (counts > 1) & (high > 10))
    found = coded & apart
    return dict(zip(levels[found].tolist(), counts[found].tolist(), strict=True))


def describe_codes(codes: dict[float, int]) -> str:
    """What was found and assumed, worded to follow the column's name."""
    found = " and ".join(
        f"{code:.15g} in {count:,} row{'s' * (count > 1)}" for code, count in codes.items()
    )
    return f"has {found}, apart from its other values, which no cluster's mean includes"
