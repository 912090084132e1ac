"""The hyperparameters that are searched for, as points of the real line."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.nn import sigmoid

from pkjax.priors.base import Prior

Points = dict[str, Any]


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
        if math.isfinite(high):
            prior = prior.bind({name: low + (high - low) * sigmoid(point)})
        else:
            prior = prior.bind({name: low + jnp.exp(point)})
    return prior


def to_points(prior: Prior, names: Sequence[str]) -> dict[str, float]:
    """The inverse of `at_points`, but a value at the end of its range moves just inside."""
    points: dict[str, float] = {}
    for name in names:
        placed = at_points(prior, dict.fromkeys(names, math.inf) | points)
        above = max(getattr(prior, name) - float(placed.floor(name)), 0.02)
        below = prior.ranges[name].high - getattr(prior, name)
        points[name] = math.log(above / below if math.isfinite(below) else above)
    return points


def rebuilt(prior: Prior, points: Points) -> Prior:
    """`at_points`, checked, and with plain numbers for its fields."""
    placed = at_points(prior, points)
    values: Points = {name: float(getattr(placed, name)) for name in points}
    return dataclasses.replace(prior, **values)
