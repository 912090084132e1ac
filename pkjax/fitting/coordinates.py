"""The hyperparameters that are searched for, as points of the real line."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.nn import sigmoid

from pkjax.priors.base import Prior

Points = dict[str, Any]

_INSIDE = 0.02  # nearer to its lower end, a start would have too slight a slope to leave


def free_names(prior: Prior, free: str | Sequence[str] | None) -> list[str]:
    """The names in `free`, in the order of the fields; by default all that hold a number."""
    numbers = [name for name in prior.ranges if name not in prior.hyperpriors]
    names = numbers if free is None else [free] if isinstance(free, str) else list(free)
    if not names or not set(names) <= set(numbers):
        raise ValueError(
            f"Only hyperparameters that hold a number can be solved for. {prior!r} has "
            f"{numbers or 'none'}" + ("." if free is None else f", but free is {free!r}.")
        )
    return [name for name in numbers if name in names]


def at_points(prior: Prior, points: Points) -> Prior:
    """The prior whose hyperparameters the points stand for. Every point gives a valid one."""
    # A range may depend on another field. Those yet to be placed must not narrow it.
    prior = prior.bind({name: prior.ranges[name].high for name in points})
    for name in filter(points.__contains__, prior.ranges):
        low, high, point = prior.floor(name), prior.ranges[name].high, points[name]
        if math.isinf(prior.ranges[name].low):
            value = high - jnp.exp(-point) if math.isfinite(high) else point
        else:
            value = low + ((high - low) * sigmoid(point) if math.isfinite(high) else jnp.exp(point))
        prior = prior.bind({name: value})
    return prior


def to_points(prior: Prior, names: Sequence[str]) -> dict[str, float]:
    """The inverse of `at_points`, but a value near the lower end of its range moves inside."""
    points: dict[str, float] = {}
    for name in names:
        placed = at_points(prior, dict.fromkeys(names, math.inf) | points)
        value = getattr(prior, name)
        above, below = (
            max(value - float(placed.floor(name)), _INSIDE),
            prior.ranges[name].high - value,
        )
        logs = [sign * math.log(gap) for sign, gap in ((1, above), (-1, below)) if gap < math.inf]
        points[name] = sum(logs) if logs else value
    return points


def rebuilt(prior: Prior, points: Points) -> Prior:
    """`at_points`, checked, and with plain numbers for its fields."""
    placed = at_points(prior, points)
    values: Points = {name: float(getattr(placed, name)) for name in points}
    return dataclasses.replace(prior, **values)
