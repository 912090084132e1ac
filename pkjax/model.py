"""The mixture model."""

from typing import Any

import equinox as eqx

from pkjax.components.base import Component
from pkjax.priors.base import Prior


class Mixture(eqx.Module):
    """A prior on partitions, and the component that each cluster follows.

    Args:
        prior: the law of the partition, such as `PitmanYor(0.3, 1.0)`.
        component: the family of each cluster, such as `Normal.from_data(x)`.

    Raises:
        ValueError: if the prior or the component is not one.

    Examples:
        >>> import pkjax as pk
        >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(20, 0.01, 2, 1))
    """

    prior: Prior
    component: Component

    def __check_init__(self) -> None:
        if not isinstance(self.prior, Prior) or not isinstance(self.component, Component):
            raise ValueError(
                "Mixture takes a prior and then a component, as in "
                "Mixture(PitmanYor(0.3, 1.0), Normal.from_data(x)), but was given "
                f"{type(self.prior).__name__} and {type(self.component).__name__}."
            )
        for name in self.prior.hyperpriors.keys() & self.component.hyperpriors.keys():
            raise ValueError(
                f"The prior and the base each have an unknown {name}. Give the family as "
                f"Product([family]), which calls its own '0.{name}'."
            )

    @property
    def hyperpriors(self) -> dict[str, Any]:
        return self.prior.hyperpriors | self.component.hyperpriors

    def bind(self, values: dict[str, Any]) -> "Mixture":
        # Unchecked, for the kernels.
        return Mixture(self.prior.bind(values), self.component.bind(values))

    def __repr__(self) -> str:
        return f"Mixture({self.prior!r}, {self.component!r})"
