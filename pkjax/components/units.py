"""The change of units that keeps float32 arithmetic near zero and one."""

from typing import NamedTuple

import numpy as np


class Units(NamedTuple):
    """The map x ↦ (x - shift) / scale, column by column, in float64 on the host."""

    shift: np.ndarray
    scale: np.ndarray

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (np.asarray(x, np.float64) - self.shift) / self.scale

    def inverse(self) -> "Units":
        return Units(-self.shift / self.scale, 1 / self.scale)
