"""Hyperparameters from a wished prior mean and spread of the number of clusters."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from pkjax._checks import POSITIVE, Range, as_count, as_real
from pkjax.fitting.coordinates import Points, free_names, rebuilt
from pkjax.generative.num_clusters import prior_num_clusters
from pkjax.generative.precision import host_float64
from pkjax.priors.base import Prior

Moments = Callable[..., tuple[float, float]]  # from points, by name, to the mean and sd of K

# On a log or logit scale: where the mean is bracketed, outwards from zero, and the spread sought.
_OUTWARDS = (1.0, 2.0, 3.0, 5.0, 8.0, 12.0, 18.0)
_GRID = (-9.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0, 9.0)
_CLOSE = 1e-6


def calibrate(
    prior: Prior | type[Prior],
    n: int,
    mean: float,
    sd: float | None = None,
    *,
    free: str | Sequence[str] | None = None,
) -> Prior:
    """The prior under which the number of clusters among n rows has this mean and spread.

    Args:
        prior: a prior's class, or a prior whose other fields are kept.
        n: the number of rows.
        mean: the wished mean of the number of clusters.
        sd: its wished standard deviation, which takes a second hyperparameter.
        free: the hyperparameters to solve for, one for each wish. By default the last ones.

    Returns:
        A prior of the same class, with numbers in place of the free hyperparameters.

    Raises:
        ValueError: no such prior exists. The message gives the range that can be reached.

    Examples:
        >>> import pkjax as pk
        >>> prior = pk.calibrate(pk.PitmanYor, n=100, mean=10, sd=5)
        >>> round(prior.sigma, 2), round(prior.theta, 2)
        (0.33, 0.58)
    """
    n, mean = as_count("n", n, least=2), _as_wish("mean", mean)
    sd = None if sd is None else _as_wish("sd", sd)
    prior, names = _what_to_solve(prior, free, 1 if sd is None else 2)
    if not 1 < mean < n:
        raise ValueError(f"The mean of K among {n} rows lies between 1 and {n}, but is {mean:g}.")

    @cache
    def moments(**points: float) -> tuple[float, float]:
        law, k = prior_num_clusters(rebuilt(prior, points), n), np.arange(1, n + 1)
        return law @ k, math.sqrt(law @ (k - law @ k) ** 2)

    with host_float64():
        if sd is None:
            return rebuilt(prior, _match_mean(moments, names[0], mean, f"{prior!r}"))
        return rebuilt(prior, _match_both(moments, names, mean, sd, type(prior).__name__))


def _as_wish(name: str, value: Any) -> float:
    value = as_real(value)
    if not isinstance(value, float):
        raise ValueError(f"calibrate: {name} must be one number.")
    POSITIVE.check("calibrate", name, value)
    return value


def _what_to_solve(prior: Any, free: Any, wishes: int) -> tuple[Prior, list[str]]:
    if isinstance(prior, type) and issubclass(prior, Prior):
        fields = [field for field in dataclasses.fields(prior) if field.init]
        if len(fields) > wishes or not all("range" in field.metadata for field in fields):
            raise ValueError(
                f"{prior.__name__} has more fields than these wishes settle. Pass a prior that "
                "holds the others, as in calibrate(PitmanYor(0.3, 1.0), n, mean), or give sd too."
            )
        ranges = {field.name: field.metadata["range"] for field in fields}
        prior = prior(**{name: _some_value(allowed) for name, allowed in ranges.items()})
    if not isinstance(prior, Prior):
        raise ValueError(f"calibrate takes a prior or its class, not {type(prior).__name__}.")
    names = free_names(prior, free)[-wishes if free is None else 0 :]
    if len(names) != wishes:
        raise ValueError(
            f"A mean takes one hyperparameter and an sd another, but those to solve for are "
            f"{names}. Leave out sd, change free, or use a prior with two, such as PitmanYor."
        )
    return prior, names


def _some_value(allowed: Range) -> float:
    if math.isinf(allowed.low):
        return min(0.0, allowed.high - 1)
    return min(allowed.low + 2, (allowed.low + allowed.high) / 2)


def _root(gap: Callable[[float], float], one: float, other: float) -> float:
    from scipy.optimize import brentq

    return brentq(gap, one, other, xtol=_CLOSE)


def _bracket(gap: Callable[[float], float]) -> tuple[float, float] | None:
    """Two points between which a monotone `gap` changes sign, sought outwards from zero."""
    rising = gap(1.0) > gap(0.0)
    side, near = 1 if (gap(0.0) < 0) == rising else -1, 0.0
    for distance in _OUTWARDS:
        if gap(near) * gap(side * distance) <= 0:
            return near, side * distance
        near = side * distance
    return None


def _mean_gap(moments: Moments, name: str, mean: float) -> Callable[[float], float]:
    return lambda point: moments(**{name: point})[0] - mean


def _match_mean(moments: Moments, name: str, mean: float, owner: str) -> Points:
    gap = _mean_gap(moments, name, mean)
    if (ends := _bracket(gap)) is None:
        low, high = sorted(mean + gap(side * _OUTWARDS[-1]) for side in (-1, 1))
        raise ValueError(
            f"By changing {name}, {owner} can reach a mean of K from {low:.5g} to {high:.5g}, "
            f"but not {mean:g}. Change its other fields, or give sd to solve for two."
        )
    return {name: _root(gap, *ends)}


def _match_both(moments: Moments, names: list[str], mean: float, sd: float, owner: str) -> Points:
    """Follow the curve on which the mean is right, until the spread is right too."""
    outer, inner = names

    def reachable(point: float) -> bool:
        return _bracket(_mean_gap(partial(moments, **{outer: point}), inner, mean)) is not None

    def on_curve(point: float) -> Points:
        return {outer: point} | _match_mean(partial(moments, **{outer: point}), inner, mean, owner)

    def gap(point: float) -> float:
        return moments(**on_curve(point))[1] - sd

    seen: list[float] = []
    for point in _reachable_points(reachable):
        if abs(gap(point)) < 100 * _CLOSE * sd:  # an end of the range, where no sign changes
            return on_curve(point)
        if seen and gap(seen[-1]) * gap(point) < 0:
            return on_curve(_root(gap, seen[-1], point))
        seen.append(point)
    spreads = [sd + gap(point) for point in seen]
    reach = f"an sd from {min(spreads):.4g} to {max(spreads):.4g}" if seen else "no sd"
    raise ValueError(f"With a mean of {mean:g}, {owner} can reach {reach}, but not {sd:g}.")


def _reachable_points(reachable: Callable[[float], bool]) -> Iterator[float]:
    """The grid's points at which the mean can be matched, and the edges of that region."""
    for before, point in zip((_GRID[0], *_GRID), _GRID, strict=False):
        if reachable(before) != reachable(point):
            inside, outside = (before, point) if reachable(before) else (point, before)
            for _ in range(12):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if reachable(middle) else (inside, middle)
            yield inside
        if reachable(point):
            yield point
