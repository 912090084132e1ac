"""Directions, which wrap round."""

import re

import numpy as np

_NAME = re.compile(
    r"(.* )?(deg(rees?)?|rad(ians?)?|angle|direction|dir|bearing|heading|azimuth|aspect|phase|hue"
    r"|orientation|winddir|wd)( .*)?"
)
_LEAST_SPAN = 0.85  # of a turn. Less of it need not wrap


def period_of(values: np.ndarray) -> float:
    return 2 * np.pi if np.nanmax(abs(values)) <= 2 * np.pi + 0.05 else 360.0


def is_angle(words: str, values: np.ndarray) -> bool:
    """By its name, if it also runs once round the circle."""
    span = np.ptp(values) / period_of(values)
    return bool(_NAME.fullmatch(words)) and _LEAST_SPAN <= span <= 1.01


def emptiest(values: np.ndarray, period: float) -> float:
    """The direction with the fewest cells near it."""
    turns = 2 * np.pi * values[~np.isnan(values)][:20_000] / period
    tried = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    nearness = np.cos(tried[:, None] - turns) - 1
    return float(tried[np.logaddexp.reduce(30 * nearness, 1).argmin()] * period / (2 * np.pi))
