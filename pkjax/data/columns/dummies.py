"""Columns of 0 and 1 that together spell one category."""

from collections.abc import Mapping
from os.path import commonprefix

import numpy as np

_LEAST_EXPECTED = 6  # rows that would have had two ones, were the columns unrelated


def dummy_sets(
    columns: Mapping[int, np.ndarray], names: Mapping[int, str]
) -> list[tuple[int, ...]]:
    """Runs of neighbouring columns in which no row has two ones, and all have the same gaps."""
    runs: list[list[int]] = []
    ones = gaps = np.zeros(0, bool)
    for j, values in columns.items():
        is_one, is_gap = values == 1, np.isnan(values)
        if runs and (gaps == is_gap).all() and not (ones & is_one).any():
            runs[-1].append(j)
            ones = ones | is_one
        else:
            runs.append([j])
            ones, gaps = is_one, is_gap

    def is_no_chance(run: list[int]) -> bool:
        counts = np.array([(columns[j] == 1).sum() for j in run])
        expected = (counts.sum() ** 2 - (counts**2).sum()) / 2 / len(columns[run[0]])
        return expected >= _LEAST_EXPECTED or len(commonprefix([names[j] for j in run])) >= 3  # noqa: RUF071

    return [tuple(run) for run in runs if len(run) > 1 and is_no_chance(run)]
