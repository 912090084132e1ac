"""How surprising a count is, in NumPy alone, so that reading a file loads nothing heavy."""

from typing import Any

import numpy as np


def log_poisson_tail(seen: Any, expected: Any) -> Any:
    """A close upper bound on the log chance of `seen` or more, by Stirling's formula."""
    k = np.maximum(seen, 1)
    ratio = np.clip(expected / k, 1e-300, 1)
    log_term = k * (1 - ratio + np.log(ratio)) - np.log(2 * np.pi * k) / 2
    return np.where(seen > expected, np.minimum(log_term - np.log1p(-ratio * k / (k + 1)), 0), 0)
