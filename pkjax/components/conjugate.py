"""What a kernel may ask besides of a family whose posterior has a closed form."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax._backend.arrays import join
from pkjax.components.base import ROWS_AT_ONCE, Component, Params, Rows
from pkjax.components.groups import Groups
from pkjax.components.moments import Statistics, pool, temper

CachedStatistics = Any  # of each slot's rows: a pytree whose leaves end with the slots' axis


class Conjugate(Component):
    """A component whose posterior has a closed form, given a cluster's `Moments`.

    Counts may be fractional. For a count of zero, the posterior is H0.

    Args:
        columns: the names of the data's columns, by which they are then picked from any table.
    """

    @property
    def is_conjugate(self) -> bool:
        return True

    @abstractmethod
    def statistics(self, groups: Groups) -> Statistics:
        """Each slot's sufficient statistics.

        Args:
            groups: the rows, with the slot of each.

        Returns:
            Their `Moments`, with the slots on the first axis.
        """

    @abstractmethod
    def draw_posterior(self, key: PRNGKeyArray, statistics: Statistics) -> Params:
        """Each slot's parameters from its posterior.

        Args:
            key: a JAX random key.
            statistics: each slot's sufficient statistics.

        Returns:
            Parameters by name, with the slots on the first axis.
        """

    @abstractmethod
    def log_posterior(self, params: Params, statistics: Statistics) -> Float[Array, " slots"]:
        """The log density of `draw_posterior`, in any one set of coordinates.

        Args:
            params: each slot's parameters, by name, with the slots on the first axis.
            statistics: each slot's sufficient statistics.

        Returns:
            One log density for each slot.
        """

    @abstractmethod
    def typical_params(self, statistics: Statistics) -> Params:
        """Parameters near the centre of each slot's posterior.

        Args:
            statistics: each slot's sufficient statistics.

        Returns:
            Parameters by name, with the slots on the first axis.
        """

    @abstractmethod
    def expected_statistics(self, params: Params, like: Statistics) -> Statistics:
        """The statistics that `params` would give on average, in place of the rows of `like`.

        Args:
            params: each slot's parameters, by name, with the slots on the first axis.
            like: the statistics whose counts are kept.

        Returns:
            Statistics in the form of `like`.
        """

    def evidence_point(self, statistics: Statistics) -> Params:
        """The `near` for `log_evidence`, which is empty if that has no use for it."""
        return self.typical_params(statistics)

    def log_evidence(self, statistics: Statistics, near: Params) -> Float[Array, " slots"]:
        """Each slot's log marginal likelihood, less a sum over its rows of terms in row and `near`.

        Those terms cancel in any ratio, and the rest keeps its digits where `near` is likely.
        """
        nothing = jax.tree.map(jnp.zeros_like, statistics)
        # As one set of slots, so that the density is compiled once.
        both = self.log_posterior(join(near, near), join(nothing, statistics)).reshape(2, -1)
        return both[0] - both[1]

    # With the parameters integrated out. A family may keep a cache that is quicker to read.

    def cache_statistics(self, statistics: Statistics) -> CachedStatistics:
        """What `log_predictive` needs to know of each slot's rows."""
        return slots_last(statistics)

    def log_predictive(
        self, cache: CachedStatistics, row: Array, own: Bool[Array, " slots"]
    ) -> Float[Array, " slots"]:
        """A row's log density given each slot's other rows. Where `own`, the slot holds it too."""
        change = own.astype(row.dtype)
        without, within = (self._with_row(cache, row, sign - change) for sign in (0, 1))
        # Bayes' rule holds at any parameter, and rounds least at a likely one.
        params = self.typical_params(within)
        gain = self.log_posterior(params, within) - self.log_posterior(params, without)
        return self.log_likelihood(params, row[None])[0] - gain

    def shift_row(
        self, cache: CachedStatistics, row: Array, change: Float[Array, " slots"]
    ) -> CachedStatistics:
        """The cache with a row added where `change` is 1, and taken away where it is -1."""
        return slots_last(self._with_row(cache, row, change))

    def _with_row(self, cache: CachedStatistics, row: Array, change: Array) -> Statistics:
        statistics = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), cache)
        return pool(statistics, temper(self.row_statistics(row), change))

    def row_statistics(self, row: Array) -> Statistics:
        """The statistics of one slot that holds one row."""
        return self.statistics(Groups(row[None], jnp.zeros(1, jnp.int32), 1))

    def no_statistics(self, num_slots: int, x: Rows) -> Statistics:
        """The statistics of empty slots."""
        shapes = jax.eval_shape(
            lambda row: self.statistics(Groups(row, jnp.zeros(1, jnp.int32), num_slots)), x[:1]
        )
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def init_params(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        # Any start will do, and constants cost nothing to compile.
        shapes = jax.eval_shape(self.typical_params, self.no_statistics(num_slots, x))
        return jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)

    def draw_base(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        return self.draw_posterior(key, self.no_statistics(num_slots, x))

    def update_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        return self.draw_posterior(key, self.statistics(groups)), jnp.array(False)

    def log_prior_predictive(self, x: Rows) -> Float[Array, " rows"]:
        cache = self.cache_statistics(self.no_statistics(1, x))

        def one(row: Array) -> Array:
            return self.log_predictive(cache, row, jnp.zeros(1, bool))[0]

        return lax.map(one, x, batch_size=ROWS_AT_ONCE)


def slots_last(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree)
