"""What a kernel, a run and a posterior may ask of a component."""

from abc import abstractmethod
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax.components.groups import Groups
from pkjax.components.units import Units

Rows = Float[Array, "rows *event"]
Params = dict[str, Array]  # each leads with the slots' axis
Statistics = Any  # a pytree whose leaves lead with the slots' axis


class Component(eqx.Module):
    """A likelihood F with its base measure H0.

    Data are one real array that leads with the rows. The first five methods run on the host
    in float64. The others are pure, and follow the dtype of the fields and of the data.
    """

    def encode(self, data: Any) -> np.ndarray:
        """Users' data as a float64 array, or a `ValueError` that names the row at fault."""
        x = np.asarray(data, np.float64)
        if x.ndim == 0 or x.size == 0 or not np.isfinite(x).all():
            raise ValueError("The data must be finite, with at least one row.")
        return x

    def units(self, x: np.ndarray) -> Units:
        """Units in which the encoded data are safe in float32."""
        return Units(np.zeros(x.shape[1:]), np.ones(x.shape[1:]))

    def in_units(self, units: Units) -> Self:
        """The same model, for the data `units.apply(x)`."""
        return self

    def convert(self, params: dict[str, np.ndarray], units: Units) -> dict[str, np.ndarray]:
        """Parameters, under any leading axes, as those of `self.in_units(units)`."""
        return params

    def log_jacobian(self, x: np.ndarray, units: Units) -> np.ndarray:
        """What each row's log density in `units` must gain to be the density of `x`."""
        return np.full(len(x), -np.log(units.scale).sum())

    def init_params(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        """Parameters for `update_params` to start from."""
        return self.draw_base(key, num_slots, x)

    @abstractmethod
    def draw_base(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        """Independent draws from H0. Only the shape of a row and the dtype of `x` are used."""

    @abstractmethod
    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        """log F(x_i | y_k), every constant included; never NaN."""

    @abstractmethod
    def update_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        """A move that keeps each slot's posterior and redraws the empty slots from H0.

        The flag says that a bounded loop reached its bound.
        """


class Conjugate(Component):
    """A component whose posterior has a closed form, given a cluster's statistics."""

    @abstractmethod
    def statistics(self, groups: Groups) -> Statistics:
        """Each slot's sufficient statistics."""

    @abstractmethod
    def draw_posterior(self, key: PRNGKeyArray, statistics: Statistics) -> Params:
        """Each slot's parameters from its posterior, which for an empty slot is H0."""

    def draw_base(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        nothing = Groups(x[:1], jnp.zeros(1, jnp.int32), num_slots, jnp.zeros(1, x.dtype))
        return self.draw_posterior(key, self.statistics(nothing))

    def update_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        return self.draw_posterior(key, self.statistics(groups)), jnp.array(False)
