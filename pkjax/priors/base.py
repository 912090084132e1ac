"""What a kernel may ask of a prior."""

import dataclasses
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax import _hyperpriors as unknowns
from pkjax._backend.arrays import cast
from pkjax._checks import Range
from pkjax._module import Module
from pkjax.priors.measures import Measure
from pkjax.priors.weights import MeasureWeights, WeightLaw
from pkjax.random.basic import fold_in
from pkjax.random.numerics import log_rising

Latent = Any  # a pytree of real scalars, perhaps empty
Scalar = Float[Array, ""]
Counts = Int[Array, " slots"]  # rows in each slot; zero where it is empty
Masses = Float[Array, " slots"]
Exhausted = Bool[Array, ""]  # a bounded loop reached its bound


def hyperparameter(
    low: float = 0.0,
    high: float = np.inf,
    *,
    closed_low: bool = False,
    default: float | None = None,
) -> Any:
    """A prior's field that holds a number between `low` and `high`, or a distribution there.

    Args:
        low: the lower end of the range.
        high: the upper end, which is excluded.
        closed_low: whether `low` itself is allowed.
        default: the field's default, if it has one.

    Returns:
        A dataclass field, to be assigned in the body of the prior's class.
    """
    metadata = {"range": Range(low, high, closed_low)}
    usual: Any = dataclasses.MISSING if default is None else default
    return eqx.field(converter=unknowns.as_hyperparameter, metadata=metadata, default=usual)


class Prior(Module):
    """A law for the partition of n rows.

    Each prior names a latent variable given which the partition's law is a product,

        p(partition, latent) = G(K, latent) ∏ κ(n_k),    κ(m) = ∫ s^m ν(s) ds,

    so that the masses are independent, s_k ∝ s^(n_k) ν(s). The prior chooses the scale of
    these masses, and keeps to it in every method but `to_raw` and `from_raw`. Methods follow
    the dtype of the fields.

    The law of the partition is all that a prior must give. Masses and a Lévy measure are
    capabilities, which a sampler asks for and a prior may refuse.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.
    """

    # Whether the latent would hold unknown hyperparameters back, if they moved given it.
    latent_pins_hyperparameters: ClassVar[bool] = False
    # Whether n may be a traced real number, and `log_open` has no use for it.
    takes_traced_rows: ClassVar[bool] = False

    _bound: dict[str, unknowns.Distribution] = eqx.field(init=False, default_factory=dict)

    def __check_init__(self) -> None:
        for name, allowed in self.ranges.items():
            owner, value = type(self).__name__, getattr(self, name)
            if unknowns.shape_of(value):
                raise ValueError(f"{owner}: {name} must be one number, or the distribution of one.")
            unknowns.check_hyperparameter(owner, name, value, allowed)
        self.check_jointly()

    def check_jointly(self) -> None:
        """Refuse fields that are each in range, and yet make no prior together."""

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.init]
        names = [name for name in names if getattr(self, name) is not None]
        fields = ", ".join(f"{name}={unknowns.describe(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({fields})"

    # Hyperparameters.

    @property
    def ranges(self) -> dict[str, Range]:
        """Each hyperparameter's range, by name."""
        fields = dataclasses.fields(self)
        return {f.name: f.metadata["range"] for f in fields if "range" in f.metadata}

    @property
    def _unknowns(self) -> dict[str, unknowns.Distribution]:
        return self._bound | super()._unknowns

    def bind(self, values: dict[str, Any]) -> Self:
        """A bound prior remembers its distributions, as it may need their bounds."""
        return super().bind(values)._with_fields(_bound=self._unknowns)

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(float, *jax.tree.leaves([getattr(self, n) for n in self.ranges]))

    def init_hyperparameters(self, key: PRNGKeyArray) -> dict[str, Scalar]:
        """A starting value for each unknown hyperparameter."""
        return {
            name: unknowns.start_low(fold_in(key, index), law, self.dtype)
            for index, (name, law) in enumerate(sorted(self.hyperpriors.items()))
        }

    def floor(self, name: str) -> Any:
        """The lower end of a hyperparameter's range, given the others."""
        return self.ranges[name].low

    def with_arrays(self) -> Self:
        """This prior with arrays of one dtype for its fields, as its methods expect."""
        for name in self.ranges:
            if unknowns.is_unknown(getattr(self, name)):
                raise ValueError(f"{self!r} needs a number for {name} here, not a distribution.")
        return jax.tree.map(jnp.asarray, cast(self, self.dtype))

    def simplified(self) -> "Prior":
        """The same law, in the class whose `measure` fits these values. Runs on the host."""
        return self

    def like_pitman_yor(self) -> tuple[Any, Any] | None:
        """The σ and θ of a Pitman-Yor process that has about as many clusters, if one does."""
        return None

    # The law of the partition.

    @property
    def most_clusters(self) -> int | None:
        """The most clusters that a partition can have, if there is such a number."""
        return None

    @property
    def shuns_small_clusters(self) -> bool:
        """Whether clusters seldom open or close a row at a time, so that chains need splits."""
        return False

    @property
    def surplus_may_vanish(self) -> bool:
        """Whether nearly every draw may have no surplus. If so, it must give `mean_surplus`."""
        return False

    def mean_surplus(
        self, num_clusters: np.ndarray, n: Any, values: dict[str, np.ndarray]
    ) -> np.ndarray:
        """The chance that row n + 1 opens a cluster, on the host, under the unknowns' `values`.

        It may be NaN where the surplus is seldom zero.
        """
        raise NotImplementedError

    def log_eppf(self, counts: Counts, n: int) -> Scalar:
        """The log probability of one partition of n rows into blocks of the given sizes.

        It is differentiable in the hyperparameters.

        Args:
            counts: the blocks' sizes. Zeros are ignored.
            n: the number of rows, which is their sum.

        Returns:
            One number. It is NaN for traced sizes that are no partition of n.

        Raises:
            ValueError: if the sizes are not whole numbers from zero that sum to n.

        Examples:
            >>> import pkjax as pk
            >>> round(float(pk.DirichletProcess(1.0).log_eppf([2, 1], 3)), 4)  # log 1/6
            -1.7918
        """
        if not any(isinstance(size, jax.core.Tracer) for size in jax.tree.leaves(counts)):
            sizes = np.asarray(counts)
            if sizes.ndim != 1 or (sizes < 0).any() or (sizes % 1).any() or sizes.sum() != n:
                raise ValueError(
                    f"counts must be the blocks' sizes: whole numbers that sum to n, which is {n}. "
                    f"They are {np.array2string(sizes, threshold=10)}, and sum to {sizes.sum()}."
                )
        return _log_eppf(self.with_arrays(), jnp.asarray(counts), n)

    def log_joint(self, latent: Latent, counts: Counts, n: int) -> Scalar:
        """log p(partition, latent), which integrates over the latent to `log_eppf`."""
        prior = self.with_arrays()
        return _log_sizes(counts, n, prior.dtype) + prior.log_relative_joint(latent, counts, n)

    @abstractmethod
    def log_relative_eppf(self, counts: Counts, n: int) -> Scalar:
        """`log_eppf` less log ∏ Γ(n_k) / Γ(n), a constant so large that it drowns the rest."""

    @abstractmethod
    def log_relative_joint(self, latent: Latent, counts: Counts, n: int) -> Scalar:
        """`log_joint` less the same constant."""

    # The latent, and the assignment given it.

    @abstractmethod
    def init_latent(self, counts: Counts, n: int) -> Latent:
        """A latent near the centre of its conditional law."""

    @abstractmethod
    def draw_latent(self, key: PRNGKeyArray, counts: Counts, n: int) -> tuple[Latent, Exhausted]:
        """A fresh draw from p(latent | partition), as exact as `log_eppf` and about as dear."""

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

    # The capability of masses.

    def log_first_mass(self, latent: Latent, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        """log s ν(s) e^s / κ(1): the density in s of the mass of a cluster of one row, times e^s.

        That factor cancels wherever a mass is split, and would drown the rest in float32.
        """
        self._lacks_masses()

    def draw_log_masses(
        self, key: PRNGKeyArray, latent: Latent, sizes: Int[Array, " slots"]
    ) -> tuple[Masses, Exhausted]:
        """Independent masses for clusters of the given sizes, each at least 1."""
        self._lacks_masses()

    def move_log_masses(
        self, key: PRNGKeyArray, latent: Latent, log_masses: Masses, counts: Counts
    ) -> tuple[Masses, Exhausted]:
        """A move from masses that were valid before `update_latent`, those of empty slots too."""
        return self.draw_log_masses(key, latent, jnp.maximum(counts, 1))

    def draw_log_surplus(
        self, key: PRNGKeyArray, latent: Latent, log_occupied: Scalar, counts: Counts
    ) -> tuple[Scalar, Exhausted]:
        """The mass of all other atoms, beside occupied masses that sum to exp(log_occupied)."""
        self._lacks_masses()

    def draw_logit_sticks(
        self, key: PRNGKeyArray, num: int
    ) -> tuple[Float[Array, " num"], Exhausted]:
        """The logits of the first size-biased weights, each as a share of the stick then left."""
        self._lacks_masses()

    def empty_atoms(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts
    ) -> tuple[Scalar, Scalar] | None:
        """(σ, log c), if the other atoms are Poisson with intensity c s^(-1-σ) e^-s / Γ(1-σ)."""
        return None

    def weight_law(self) -> WeightLaw:
        """The law of the normalised weights, which `Hierarchical` needs. By default, from ρ."""
        return MeasureWeights(self)

    # The capability of a measure: the paper's raw masses, from ρ with its total tilted by h.

    def measure(self) -> Measure:
        """The Lévy measure ρ, with the law of its total mass.

        Returns:
            The `Measure` that the paper's samplers need.

        Raises:
            ValueError: if the prior has none, as `FiniteMixture` has not.
        """
        self._lacks_measure()

    def log_tilt(self, log_t: Float[Array, "*t"]) -> Float[Array, "*t"]:
        """log h(t), up to a constant."""
        return jnp.zeros_like(log_t)

    def to_raw(
        self, key: PRNGKeyArray, latent: Latent, log_masses: Masses, counts: Counts, n: int
    ) -> tuple[Masses, Scalar, Exhausted]:
        """The masses on the scale of ρ, and a surplus drawn to go with them."""
        self._lacks_measure()

    def from_raw(
        self, key: PRNGKeyArray, log_masses: Masses, log_surplus: Scalar, counts: Counts, n: int
    ) -> tuple[Latent, Masses, Exhausted]:
        """A latent drawn to go with raw masses and their surplus, and the masses on its scale."""
        self._lacks_measure()

    def _lacks_masses(self) -> NoReturn:
        raise ValueError(f"{type(self).__name__} gives no masses to its clusters. Define them.")

    def _lacks_measure(self) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} has no Lévy measure, which this sampler needs. Use the hybrid, "
            "marginal or collapsed sampler."
        )


def count_clusters(counts: Counts) -> Int[Array, ""]:
    return (counts > 0).sum(-1, dtype=jnp.int32)


def log_occupied_mass(log_masses: Masses, counts: Counts) -> Scalar:
    return jax.nn.logsumexp(log_masses, where=counts > 0)


@partial(jax.jit, static_argnames="n")
def _log_eppf(prior: Prior, counts: Counts, n: int) -> Scalar:
    log_p = _log_sizes(counts, n, prior.dtype) + prior.log_relative_eppf(counts, n)
    return jnp.where((counts.sum() == n) & (counts >= 0).all(), log_p, jnp.nan)


def _log_sizes(counts: Counts, n: int, dtype: np.dtype) -> Scalar:
    """log ∏ Γ(n_k) / Γ(n), with the largest block set against n first, as they may cancel."""
    sizes = jnp.maximum(counts, 1).astype(dtype)
    # gammaln(1) is not quite zero, which would add up over the empty slots.
    others = (counts > 2) & (jnp.arange(len(sizes)) != sizes.argmax())
    return jnp.where(others, gammaln(sizes), 0).sum() - log_rising(sizes.max(), n - sizes.max())
