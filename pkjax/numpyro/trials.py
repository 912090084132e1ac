"""Random labels and values at which to try a model."""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import biject_to, constraints

from pkjax.numpyro.log_terms import Call, Site, Values

_REACH = 2  # free values lie within this of zero, as NumPyro's own starts do


class Trials:
    """A fixed stream of labels and of free values, which `sites_at` takes to each support."""

    def __init__(
        self, size: int, capacity: int, shapes: dict[str, tuple], discrete: Collection[str]
    ) -> None:
        self.size, self.capacity, self.shapes, self.discrete = size, capacity, shapes, discrete
        self.generator = np.random.default_rng(0)

    def labels(self, among: np.ndarray | None = None) -> np.ndarray:
        slots = np.arange(self.capacity) if among is None else np.flatnonzero(among)
        return self.generator.choice(slots, self.size).astype(np.int32)

    def other_labels(self, labels: np.ndarray) -> np.ndarray:
        """Labels that differ from `labels` in every row."""
        steps = self.generator.integers(1, self.capacity, self.size, np.int32)
        return (labels + steps) % self.capacity

    def values(self, level: float | None = None) -> Values:
        """With a `level` between 0 and 1, every discrete entry is that far up its support."""
        shares = {name: self.generator.random(shape) for name, shape in self.shapes.items()}
        if level is not None:
            shares |= {name: np.full(self.shapes[name], level) for name in self.discrete}
        dtype = jnp.result_type(float)
        return {name: np.asarray(_REACH * (2 * s - 1), dtype) for name, s in shares.items()}


def sites_at(call: Call, values: Values, free: Values) -> dict[str, Site]:
    """The model's sites at `values`, and otherwise at the values that `free` stands for."""

    def constrained(site: Site) -> Array | None:
        if site["name"] not in free:
            return None
        support, point = site["fn"].support, free[site["name"]]
        return _whole_numbers(support, point) if support.is_discrete else biject_to(support)(point)

    return call.sites(values, constrained)


def _whole_numbers(support: constraints.Constraint, point: Array) -> Array:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support.event_dim:  # counts with a fixed total
        return jnp.asarray(support.feasible_like(point))
    low = getattr(support, "lower_bound", 0)
    is_boolean = isinstance(support, type(constraints.boolean))
    high = getattr(support, "upper_bound", 1 if is_boolean else low + 7)
    share = (point + _REACH) / (2 * _REACH)
    return jnp.minimum(low + jnp.floor(share * (high - low + 1)), high).astype(int)
