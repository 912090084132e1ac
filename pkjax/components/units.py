"""The data's location and scale, and the units that keep float32 arithmetic near zero and one."""

from typing import Any, NamedTuple

import numpy as np

# In the base measure's scale. Sums of squares of larger values overflow float32.
FARTHEST = 1e15


class Units(NamedTuple):
    """The map x ↦ (x - shift) / scale, column by column, in float64 on the host."""

    shift: np.ndarray
    scale: np.ndarray

    def apply(self, x: Any) -> Any:
        return (x - self.shift) / self.scale

    def inverse(self) -> "Units":
        return Units(-self.shift / self.scale, 1 / self.scale)


def centred_units(x: np.ndarray, loc: Any, scale: Any) -> Units:
    """Units centred on the data, for a base measure at `loc` whose clusters are `scale` wide."""
    shift = np.nanmedian(_fill_empty_columns(x, loc), axis=0)
    units = Units(shift, scale * np.ones(x.shape[1:]))
    distances = np.fmax(np.abs(units.apply(x)), np.abs(units.apply(loc)))
    if distances.max() > FARTHEST:
        row, *column = np.unravel_index(distances.argmax(), x.shape)
        place = f"row {row}" + "".join(f", column {j}," for j in column)
        raise ValueError(
            f"The value in {place} lies more than {FARTHEST:g} of the base measure's scales from "
            "its centre or from the other rows. Correct the value, or widen the base."
        )
    return units


def location_and_spread(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation, with wild values pulled in first.

    A constant column has spread 1, which is as good as any: its clusters all agree.
    """
    x = _fill_empty_columns(x, 0.0)
    low, middle, high = np.nanquantile(x, [0.05, 0.5, 0.95], axis=0, method="nearest")
    reach = np.where(high > low, 4 * (high - low), np.inf)
    tame = np.clip(x - middle, -reach, reach)
    spread = np.nanstd(tame, axis=0)
    return middle + np.nanmean(tame, axis=0), np.where(spread > 0, spread, 1.0)


def _fill_empty_columns(x: np.ndarray, value: Any) -> np.ndarray:
    empty = np.isnan(x).all(axis=0)
    return np.where(empty, value, x) if empty.any() else x
