"""Groups that share clusters, each with weights of its own (Teh and others 2006)."""

from typing import Any, ClassVar, NoReturn, Self

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from pkjax._hyperpriors import Distribution, describe
from pkjax.priors.base import Counts, Exhausted, Latent, Masses, Prior, Scalar, hyperparameter


class Hierarchical(Prior):
    """Each group's weights are a Dirichlet process, centred on one draw from another prior.

    Give the rows' groups to `sample` as `groups=`.

    Args:
        prior: the law of the weights that the groups share.
        concentration: the larger, the more alike the groups' weights. It may be a distribution.

    Raises:
        ValueError: if `prior` is no prior or is itself hierarchical, or for a bad concentration.

    Examples:
        >>> import pkjax as pk
        >>> pk.Hierarchical(pk.DirichletProcess(1), 5)
        Hierarchical(DirichletProcess(theta=1.0), concentration=5.0)
    """

    # A chain holds the shared weights normalised, with their surplus. The latent is their scale.

    prior: Prior
    concentration: Scalar = hyperparameter()

    takes_traced_rows: ClassVar = True

    def check_jointly(self) -> None:
        if not isinstance(self.prior, Prior) or isinstance(self.prior, Hierarchical):
            raise ValueError(
                "Hierarchical takes one ungrouped prior and then a concentration, as in "
                f"Hierarchical(PitmanYor(0.3, 1.0), 5.0), but was given {self.prior!r}."
            )
        if "concentration" in self.prior.ranges:
            raise ValueError(f"{self.prior!r} has a concentration of its own. Rename that.")

    def __repr__(self) -> str:
        return f"Hierarchical({self.prior!r}, concentration={describe(self.concentration)})"

    @property
    def hyperpriors(self) -> dict[str, Distribution]:
        return self.prior.hyperpriors | super().hyperpriors

    def bind(self, values: dict[str, Any]) -> Self:
        return super().bind(values)._with_fields(prior=self.prior.bind(values))

    @property
    def most_clusters(self) -> int | None:
        return self.prior.most_clusters

    @property
    def shuns_small_clusters(self) -> bool:
        return self.prior.shuns_small_clusters

    def init_latent(self, counts: Counts, n: int) -> Latent:
        return jnp.zeros((), self.dtype)

    def draw_log_masses(
        self, key: PRNGKeyArray, latent: Latent, sizes: Int[Array, " slots"]
    ) -> tuple[Masses, Exhausted]:
        # Only empty slots ask, and a new cluster takes its weight from the surplus.
        return jnp.zeros(len(sizes), self.dtype), jnp.array(False)

    def _needs_groups(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "A Hierarchical prior's partitions depend on the rows' groups, so it works only in "
            "pk.sample(..., groups=) with the hybrid, marginal or collapsed sampler. Anywhere "
            "else, use the ungrouped prior inside it."
        )

    log_relative_eppf = log_relative_joint = draw_latent = update_latent = _needs_groups
    log_open = log_join = _lacks_masses = _lacks_measure = _needs_groups
