"""Latent classes: clusters of categories."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import entrywise, sum_in_line
from pkjax._checks import POSITIVE, as_count
from pkjax._hyperpriors import as_hyperparameter, shape_of
from pkjax._wording import counted
from pkjax.components import hyperpriors as learning
from pkjax.components.approximation import Approximation, LevelShares
from pkjax.components.base import ColumnType, HostParams, Params, Rows
from pkjax.components.columnwise import Columnwise, by_slot, sum_columns
from pkjax.components.conjugate import CachedStatistics, slots_last
from pkjax.components.distributions.base import Distributions
from pkjax.components.distributions.discrete import CategoryDistributions
from pkjax.components.groups import Groups
from pkjax.components.maths.densities import log_dirichlet_density
from pkjax.components.moments import Moments, divide
from pkjax.components.units import Units
from pkjax.data.table import Table, read_for_defaults
from pkjax.random.basic import log_gamma, uniform
from pkjax.random.numerics import compact_log

MOST_LEVELS = 1000
_LOG_ZERO = -1e30  # the padding of a column with fewer levels than the others


def _as_levels(levels: Any) -> tuple:
    """One column's levels as a tuple, or several columns' as a tuple of tuples."""
    if np.isscalar(levels):
        return tuple(range(min(as_count("levels", levels), MOST_LEVELS + 1)))
    return tuple(
        _as_levels(level) if isinstance(level, list | tuple | range | np.ndarray) else _plain(level)
        for level in levels
    )


def _plain(level: Any) -> Any:
    """A level as a string, a number or a truth value, which any file can hold."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, str | int | float) else str(level)


class Categorical(Columnwise):
    """p ~ Dirichlet(concentration, ..., concentration), x ~ Categorical(p), in each column.

    A cluster's parameter is `probs`, in the order of the levels and padded with zeros to the
    longest column's. The sampler keeps it as `log_probs`.

    Args:
        levels: the categories of one column, or a list of them for each column. A number L stands
            for the codes 0 to L - 1.
        concentration: the weight of each level.
        columns: the names of the data's columns, by which they are then picked from any table.
        missing: "refuse" makes a missing cell an error. "integrate" integrates it out, which is
            right if it is missing at random.

    Raises:
        ValueError: for unusable levels, or a concentration that is not positive.

    Examples:
        >>> import pkjax as pk
        >>> pk.Categorical.from_data(["no", "yes", "no"])
        Categorical(levels=['no', 'yes'], concentration=1)
    """

    levels: tuple = eqx.field(static=True, converter=_as_levels)
    concentration: Array = eqx.field(converter=as_hyperparameter, default=1.0)

    ranges: ClassVar = {"concentration": POSITIVE}

    def __check_init__(self) -> None:
        nested = {isinstance(level, tuple) for level in self.levels}
        if len(nested) != 1 or any(
            not 0 < len(set(levels)) == len(levels) <= MOST_LEVELS for levels in self._each_levels
        ):
            raise ValueError(
                f"Categorical: levels must list 1 to {MOST_LEVELS} different categories, or hold "
                "one such list for each column."
            )
        if self._per_column and shape_of(self.concentration) not in ((), self.row_shape):
            raise ValueError("Categorical: concentration must be one number, or one per column.")
        if not self._per_column and shape_of(self.concentration):
            raise ValueError("Categorical: for one list of levels, concentration is one number.")

    @classmethod
    def from_data(cls, data: Any, *, learn: bool = False, **options: Any) -> Self:
        """A uniform base over the levels that the data hold, or that their pandas type declares.

        Args:
            data: an array, a list or a table, with one row for each observation.
            learn: whether to leave each column's concentration unknown, for the clusters to set.
            **options: any argument of the class, in place of its default.

        Returns:
            The family, which remembers the names of the data's columns.

        Raises:
            ValueError: for a cell that the family cannot hold, which the message names, or a bad
                option.
        """
        table = read_for_defaults(data, options)
        allow_missing = options.get("missing") == "integrate"
        found = [_find_levels(table, j, allow_missing) for j in range(table.width)]
        if learn:
            ones = 1.0 if table.flat else np.ones(table.width)
            options = {"concentration": learning.log_normal(ones, 1.0)} | options
        return cls(
            **{"columns": table.names, "levels": found[0] if table.flat else found, **options}
        )

    @property
    def _per_column(self) -> bool:
        return isinstance(self.levels[0], tuple)

    @property
    def _each_levels(self) -> tuple[tuple, ...]:
        return self.levels if self._per_column else (self.levels,)

    def _levels_of(self, column: int) -> tuple:
        return self.levels[column] if self._per_column else self.levels

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (len(self.levels),) if self._per_column else ()

    def encode_table(self, table: Table) -> np.ndarray:
        return table.stack([self._codes(table, j) for j in range(table.width)])

    def _codes(self, table: Table, column: int) -> np.ndarray:
        codes, levels = self._rough_codes(table, column), self._levels_of(column)
        if (bad := codes < 0).any():
            known = ", ".join(map(repr, levels[:10])) + ", ..." * (len(levels) > 10)
            table.refuse(column, bad, f"is an unknown category. The levels are {known}.")
        return codes

    def _rough_codes(self, table: Table, column: int) -> np.ndarray:
        """With NaN for a missing cell, and -1 for one that is no level."""
        levels = self._levels_of(column)
        code_of = {level: code for code, level in enumerate(levels)}
        seen = ~table.absent(column, self.allows_missing, levels)
        codes = np.full(len(seen), np.nan)
        codes[seen] = [code_of.get(_plain(cell), -1) for cell in table.cells[column][seen].tolist()]
        return codes

    def nearest_possible(self, table: Table, x: np.ndarray) -> Table:
        """A category that no cluster has shown says nothing of which a row is in."""
        for j, cells in enumerate(table.cells):
            if (unseen := self._rough_codes(table, j) < 0).any():
                message = (
                    f"In {table.title(j)}, {counted(int(unseen.sum()), 'cell')} such as "
                    f"{_plain(cells[unseen][0])!r} had no fitted category, and counted as missing."
                )
                warnings.warn(message, stacklevel=2)
                table = table.with_cells({j: np.where(unseen, np.array(None), cells)})
        return table

    def describe_columns(self, x: np.ndarray) -> list[ColumnType]:
        return [
            ColumnType(column.name, "category", self._levels_of(j))
            for j, column in enumerate(super().describe_columns(x))
        ]

    def in_units(self, units: Units) -> Self:
        codes = tuple(tuple(range(len(levels))) for levels in self._each_levels)
        return replace(self, levels=codes if self._per_column else codes[0], columns=None)

    def present(self, params: HostParams) -> HostParams:
        log_probs = params["log_probs"]
        return {"probs": log_probs.__array_namespace__().exp(log_probs), **params}

    def approximation(self, params: HostParams, x: np.ndarray) -> Approximation:
        log_probs, rows = params["log_probs"], x.reshape(len(x), -1)
        return [LevelShares(log_probs.reshape(len(log_probs), rows.shape[1], -1), rows)]

    def cluster_laws(self, params: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        levels = [self._levels_of(j) for j in range(math.prod(row_shape))]
        probs = np.exp(params["log_probs"])
        return CategoryDistributions(probs.reshape(len(probs), len(levels), -1), levels)

    def fresh_laws(self, unknowns: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        # Whatever the concentration, each level is as likely as any other.
        even = np.where(self._is_level, -np.log(self._is_level.sum(-1, keepdims=True)), -np.inf)
        shape = (len(unknowns.get("concentration", [0])), *row_shape, even.shape[-1])
        return self.cluster_laws({"log_probs": np.broadcast_to(even, shape)}, row_shape)

    @property
    def _is_level(self) -> np.ndarray:
        """Which entries along the padded axis are levels."""
        sizes = np.reshape([len(levels) for levels in self._each_levels], (*self.row_shape, 1))
        return np.arange(sizes.max()) < sizes

    def log_cell_likelihood(self, params: Params, x: Array) -> Array:
        codes = x.astype(jnp.int32)[..., None]
        return jnp.take_along_axis(params["log_probs"][None], codes, axis=-1, mode="clip")[..., 0]

    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        below = jnp.cumsum(jnp.exp(params["log_probs"]), axis=-1)[labels]
        point = uniform(key, x.shape, x.dtype)[..., None] * below[..., -1:]
        return (below < point).sum(-1).astype(x.dtype)

    def statistics(self, groups: Groups) -> Moments:
        codes = np.arange(self._is_level.shape[-1], dtype=groups.x.dtype)
        tallies = groups.sum(lambda x, _: (x[..., None] == codes).astype(x.dtype))
        count = tallies.sum(-1, keepdims=True)
        return Moments(count, divide(tallies, count))

    def _weights(self, statistics: Moments) -> Array:
        weights = jnp.asarray(self.concentration)[..., None] + statistics.count * statistics.mean
        return jnp.where(self._is_level, weights, 0)

    def draw_posterior(self, key: PRNGKeyArray, statistics: Moments) -> Params:
        shapes = jnp.where(self._is_level, self._weights(statistics), 1)
        drawn = jnp.where(self._is_level, entrywise(partial(log_gamma, key), shapes), _LOG_ZERO)
        drawn -= drawn.max(-1, keepdims=True)
        total = entrywise(jnp.exp, drawn).sum(-1, keepdims=True)
        return {"log_probs": drawn - compact_log(total)}

    def log_posterior(self, params: Params, statistics: Moments) -> Float[Array, " slots"]:
        return sum_columns(log_dirichlet_density(params["log_probs"], self._weights(statistics)))

    def typical_params(self, statistics: Moments) -> Params:
        weights = self._weights(statistics)
        shares = jnp.where(self._is_level, weights / weights.sum(-1, keepdims=True), 1)
        return {"log_probs": jnp.where(self._is_level, compact_log(shares), _LOG_ZERO)}

    def expected_statistics(self, params: Params, like: Moments) -> Moments:
        return Moments(like.count, jnp.exp(params["log_probs"]))

    def cache_statistics(self, statistics: Moments) -> CachedStatistics:
        weights = self._weights(statistics)
        return slots_last((weights, weights.sum(-1)))

    def log_predictive(
        self, cache: CachedStatistics, row: Array, own: Bool[Array, " slots"]
    ) -> Float[Array, " slots"]:
        weights, totals = cache
        codes = self._if_seen(row, row).astype(jnp.int32)[..., None, None]
        found = jnp.take_along_axis(weights, codes, axis=-2, mode="clip")[..., 0, :]
        terms = compact_log(jnp.maximum(found - own, by_slot(self.concentration)) / (totals - own))
        return sum_in_line(self._if_seen(row[..., None], terms).reshape(-1, len(own)))

    def shift_row(
        self, cache: CachedStatistics, row: Array, change: Float[Array, " slots"]
    ) -> CachedStatistics:
        weights, totals = cache
        hits = row[..., None] == np.arange(weights.shape[-2], dtype=row.dtype)
        return weights + hits[..., None] * change, totals + self._if_seen(row[..., None], change)


def _find_levels(table: Table, column: int, allow_missing: bool) -> tuple:
    cells = table.cells[column][~table.absent(column, allow_missing)]
    levels = table.categories[column] or sorted(
        set(map(_plain, cells.tolist())), key=lambda level: (isinstance(level, str), level)
    )
    if not 0 < len(levels) <= MOST_LEVELS:
        raise ValueError(
            f"Categorical takes 1 to {MOST_LEVELS} levels, but {table.title(column)} has "
            f"{len(levels)}. Leave the column out, or group its values."
        )
    return tuple(levels)
