"""What the families with independent columns share, missing cells above all."""

from abc import abstractmethod
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pkjax._hyperpriors import shape_of
from pkjax.components.base import Params, Rows
from pkjax.components.conjugate import Conjugate
from pkjax.components.groups import Groups
from pkjax.components.moments import Moments, divide
from pkjax.data.table import Table


class Columnwise(Conjugate):
    """A family whose columns are independent within a cluster.

    Each number of the base is shared by the columns, or is an array with one entry for each.

    Attributes:
        missing: "refuse" makes a missing cell an error; "integrate" leaves it out of the
            likelihood, which is right if it is missing at random.
    """

    missing: str = eqx.field(static=True, default="refuse", kw_only=True)

    def __check_init__(self) -> None:
        owner = type(self).__name__
        check_missing(owner, self.missing)
        shapes = {name: shape_of(getattr(self, name)) for name in self.ranges}
        arrays = set(shapes.values()) - {()}
        if len(arrays) > 1 or any(len(shape) > 1 or 0 in shape for shape in arrays):
            raise ValueError(
                f"{owner}: each argument must be one number, or one number for each column, "
                f"but their shapes are {shapes}."
            )

    @property
    def allows_missing(self) -> bool:
        return self.missing == "integrate"

    @property
    def row_shape(self) -> tuple[int, ...]:
        return max(shape_of(getattr(self, name)) for name in self.ranges)

    def encode_table(self, table: Table) -> np.ndarray:
        return table.numbers(self.allows_missing)

    @abstractmethod
    def log_cell_likelihood(
        self, params: Params, x: Float[Array, "rows 1 *event"]
    ) -> Float[Array, "rows slots *event"]:
        """The log density of each cell under each slot."""

    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        cells = x[:, None]
        terms = self.log_cell_likelihood(params, self._if_seen(cells, cells))
        return sum_columns(self._if_seen(cells, terms), leading=2)

    def means(self, groups: Groups) -> Moments:
        """Each slot's count and mean of the cells that are not missing."""
        # Two sums, since counts and totals side by side would spoil all later vector code.
        total = groups.sum(lambda x, _: self._if_seen(x, x))
        if groups.counts is None or self.allows_missing:
            count = groups.sum(lambda x, _: self._if_seen(x, jnp.ones_like(x)))
        else:
            count = jnp.broadcast_to(groups.counts.astype(total.dtype), total.T.shape).T
        return Moments(count, divide(total, count))

    def means_and_scatters(self, groups: Groups) -> Moments:
        """`means`, with each column's sum of squared deviations."""
        count, mean, _ = self.means(groups)
        of_slot = partial(jnp.take, mean, axis=0, mode="clip")  # a row that pads has no slot
        scatter = groups.sum(lambda x, slot: self._if_seen(x, (x - of_slot(slot)) ** 2))
        return Moments(count, mean, scatter)

    def row_statistics(self, row: Array) -> Moments:
        cells = row[None]
        count, mean = self._if_seen(cells, jnp.ones_like(cells)), self._if_seen(cells, cells)
        scatter = self.no_statistics(1, cells).scatter
        return Moments(count, mean, scatter)

    def _if_seen(self, cells: Array, values: Array) -> Array:
        return jnp.where(jnp.isnan(cells), 0, values) if self.allows_missing else values


def sum_columns(terms: Array, leading: int = 1) -> Array:
    return terms.sum(tuple(range(leading, terms.ndim)))


def check_missing(owner: str, missing: str) -> None:
    if missing not in ("refuse", "integrate"):
        raise ValueError(f"{owner}: missing must be 'refuse' or 'integrate', but is {missing!r}.")


def by_slot(number: Array) -> Array:
    """A number of the base, to broadcast against a cache."""
    return jnp.asarray(number)[..., None]
