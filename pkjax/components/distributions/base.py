"""What an answer may ask of a family's clusters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

HostRows = Float[np.ndarray, "rows d"]
Largest = Float[np.ndarray, " d"]  # each column's largest cell in the data
Pools = Any  # a sparse matrix (pools, atoms), whose rows are shares that sum to one


class Quantity(NamedTuple):
    """One number of each pool of atoms, and the column that it describes, if any."""

    parameter: str
    column: str | None
    values: Float[np.ndarray, " pools"]


class Given(NamedTuple):
    """Each atom's law of one column, given the cells that some rows have.

    Attributes:
        log_density: of those cells, up to a constant for each row.
        cdf: at one value for each row.
        mean: with the centre moved by so many SDs. Its last axis is of length one, or for a
            category has each level's chance.
    """

    log_density: Float[np.ndarray, "#atoms rows"]
    cdf: Callable[[np.ndarray], Float[np.ndarray, "#atoms rows"]]
    mean: Callable[[Any], Float[np.ndarray, "#atoms #rows levels"]]


class Distributions(ABC):
    """The law of a row under each of some atoms."""

    @abstractmethod
    def draw(
        self, random: np.random.Generator, atoms: Int[np.ndarray, " rows"], like: HostRows
    ) -> HostRows:
        """A row from each of `atoms`. `like` has any covariates, and else cells of the data."""

    @abstractmethod
    def cdf(self, column: int, rows: HostRows) -> Float[np.ndarray, "atoms rows"]:
        """The chance of a cell no higher than each row's, given only the row's covariates."""

    @abstractmethod
    def quantities(self, pools: Pools, names: Sequence[str], largest: Largest) -> list[Quantity]:
        """The parameters of each pool of atoms, taken as one cluster."""

    def given(self, column: int, rows: HostRows, largest: Largest, sides: Any = 0) -> Given:
        """`rows` have NaN in `column` and in any other cell that is not given.

        The `column` may be -1, if only the density is wanted. A cell whose `sides` is -1 or 1
        stands for all that lies below or above it.
        """
        raise ValueError(
            "This family does not say how a column depends on others. Fit the table with pk.fit."
        )

    def _given_apart(self, column: int, rows: HostRows, log_density: Any, mean: Any) -> Given:
        """For independent columns."""

        def cdf(x: np.ndarray) -> np.ndarray:
            return self.cdf(column, np.broadcast_to(x[:, None], rows.shape))

        return Given(log_density, cdf, lambda _: mean)

    def fill(
        self,
        random: np.random.Generator,
        atoms: Int[np.ndarray, "draws rows"],
        rows: HostRows,
        largest: Largest,
    ) -> HostRows:
        """In each missing cell's place, its mean given the rest of its row, over the row's atoms.

        A category has its likeliest level. The places of the other cells may hold anything.
        """
        raise ValueError(
            "This family does not say what a missing cell would hold. Give it a cluster_laws "
            "method, or fit those columns with one of pkjax's families."
        )


def pooled(pools: Pools, values: Float[np.ndarray, "atoms ..."]) -> Float[np.ndarray, "pools ..."]:
    """Each pool's weighted mean."""
    return (pools @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def by_column(parameter: str, names: Sequence[str], values: np.ndarray) -> list[Quantity]:
    return [Quantity(parameter, name, own) for name, own in zip(names, values.T, strict=True)]


def base_number(
    family: Any, unknowns: dict[str, np.ndarray], name: str, shape: tuple[int, ...] = ()
) -> Float[np.ndarray, "#draws *shape"]:
    """A number of the base in each draw, or once if it is known."""
    values = np.asarray(unknowns[name] if name in unknowns else [getattr(family, name)], float)
    values = np.expand_dims(values, tuple(range(1, len(shape) + 2 - values.ndim)))
    return np.broadcast_to(values, (len(values), *shape))
