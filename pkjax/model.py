"""The mixture model."""

import equinox as eqx

from pkjax.components.base import Component
from pkjax.priors.base import Prior


class Mixture(eqx.Module):
    """A prior on partitions, and the component that each cluster follows.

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

    def __repr__(self) -> str:
        return f"Mixture({self.prior!r}, {self.component!r})"
