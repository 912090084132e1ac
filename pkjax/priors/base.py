"""What a kernel may ask of a prior."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._checks import Range

Latent = Any  # a pytree of real scalars, perhaps empty
Scalar = Float[Array, ""]
Counts = Int[Array, " slots"]  # rows in each slot; zero where it is empty
Exhausted = Bool[Array, ""]  # a bounded loop reached its bound


class Prior(eqx.Module):
    """A Poisson-Kingman law for the partition of n rows.

    Each prior names a latent variable given which the partition's law is a product,

        p(partition, latent) = G(K, latent) ∏ κ(n_k),    κ(m) = ∫ s^m ν(s) ds,

    so that the masses are independent, s_k ∝ s^(n_k) ν(s). The prior chooses the scale of
    these masses, and keeps to it in every method. Methods follow the dtype of the fields.
    """

    ranges: ClassVar[dict[str, Range]]

    def __check_init__(self) -> None:
        for name, allowed in self.ranges.items():
            value = getattr(self, name)
            if jnp.ndim(value):
                raise ValueError(f"{type(self).__name__}: {name} must be one number.")
            allowed.check(type(self).__name__, name, value)

    def init_hyperparameters(self, key: PRNGKeyArray) -> dict[str, Scalar]:
        """A starting value for each unknown hyperparameter."""
        return {}

    def bind(self, values: dict[str, Scalar]) -> Self:
        """This prior with `values` in place of its unknown hyperparameters."""
        return self

    @abstractmethod
    def init_latent(self, counts: Counts, n: int) -> Latent:
        """A latent near the centre of its conditional law."""

    @abstractmethod
    def update_latent(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts, n: int
    ) -> tuple[Latent, Exhausted]:
        """A move that keeps p(latent | partition), the masses integrated out."""

    @abstractmethod
    def log_open(
        self, latent: Latent, num_clusters: Int[Array, "*k"], n: int
    ) -> Float[Array, "*k"]:
        """log κ(1) G(K + 1) / G(K): the weight of a new cluster beside K others.

        Finite for every K from 0 to n - 1. Other values of K are never used.
        """

    @abstractmethod
    def log_join(self, latent: Latent, sizes: Int[Array, "*m"]) -> Float[Array, "*m"]:
        """log κ(m + 1) / κ(m): the mean mass of a cluster of m ≥ 1 rows."""

    @abstractmethod
    def log_first_mass(self, latent: Latent, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        """log s ν(s) / κ(1): the density in s of the mass of a cluster of one row."""

    @abstractmethod
    def draw_log_masses(
        self, key: PRNGKeyArray, latent: Latent, sizes: Int[Array, " slots"]
    ) -> tuple[Float[Array, " slots"], Exhausted]:
        """Independent masses for clusters of the given sizes, each at least 1."""

    @abstractmethod
    def draw_log_surplus(
        self, key: PRNGKeyArray, latent: Latent, log_occupied: Scalar, counts: Counts
    ) -> tuple[Scalar, Exhausted]:
        """The mass of all other atoms, beside occupied masses that sum to exp(log_occupied)."""
