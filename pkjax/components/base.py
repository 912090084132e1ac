"""What a kernel, a run and a posterior may ask of a component."""

import dataclasses
import math
from abc import abstractmethod
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax import _hyperpriors as unknowns
from pkjax._checks import Range
from pkjax._module import Module
from pkjax.components.approximation import Approximation
from pkjax.components.distributions.base import Distributions
from pkjax.components.distributions.simulated import BASE_DRAWS, SimulatedDistributions
from pkjax.components.groups import Groups
from pkjax.components.rows import Data, values_of
from pkjax.components.units import Units
from pkjax.data.table import Table, as_names, as_table
from pkjax.random.basic import fold_in

Rows = Float[Array, "rows *event"]
Params = dict[str, Array]  # each leads with the slots' axis
HostParams = dict[str, np.ndarray]  # under any leading axes

ROWS_AT_ONCE = 256


class ColumnType(NamedTuple):
    """What one column of the encoded data holds. A category's code is its place in `levels`."""

    name: str
    kind: Literal["real", "count", "category", "covariate"] = "real"
    levels: tuple = ()


class Component(Module):
    """A likelihood F with its base measure H0.

    Data are one real array that leads with the rows. The methods down to `present` run on the
    host in float64. The others are pure, and follow the dtype of the fields and of the data.

    Attributes:
        columns: the columns' names, if known. They are then picked from a table by name.
    """

    columns: tuple[str, ...] | None = eqx.field(
        static=True, default=None, kw_only=True, converter=as_names
    )

    ranges: ClassVar[dict[str, Range]] = {}

    def __check_init__(self) -> None:
        for name, allowed in self.ranges.items():
            unknowns.check_hyperparameter(type(self).__name__, name, getattr(self, name), allowed)

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={_show(value)}"
            for field in sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
            if (value := getattr(self, field.name)) is not None
            and not (isinstance(value, str | int) and value == field.default)
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def is_conjugate(self) -> bool:
        """Whether the methods of `Conjugate` may be called."""
        return False

    @property
    def has_latent_cells(self) -> bool:
        """Whether some cells are known only within bounds, so that chains carry their values."""
        return False

    @property
    def imputes(self) -> bool:
        """Whether missing cells are among the latent ones."""
        return False

    @property
    def has_wide_cells(self) -> bool:
        """Whether a latent cell's bounds may be wide enough to hold clusters that lie apart."""
        return self.imputes

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of a row as far as the fields tell: `()` if they suit any."""
        return ()

    @property
    def as_sampled(self) -> "Component":
        """The family that the chains work with."""
        return self

    def encode(self, data: Any) -> np.ndarray:
        """Users' data as the float64 array that the other methods take.

        Args:
            data: an array, a list or a table, with one row for each observation.

        Returns:
            An array with one row for each observation. A category is its place among the levels.

        Raises:
            ValueError: for a cell that the family cannot hold. The message names its row.
        """
        table = as_table(data).select(self.columns)
        if self.row_shape:
            _check_width(self, table, self.row_shape[0])
            table = dataclasses.replace(table, flat=False)
        elif self.columns:
            _check_width(self, table, len(self.columns))
        return self.encode_table(table)

    def encode_table(self, table: Table) -> np.ndarray:
        """The last step of `encode`, for a table that has the right columns."""
        return table.numbers()

    def encode_like(self, data: Any, x: np.ndarray, nearest: bool = False) -> np.ndarray:
        """New points, or a single one, with the row shape of the encoded data `x`.

        With `nearest`, they are first made possible.
        """
        width = math.prod(x.shape[1:])
        table = as_points(data, width)
        if nearest and (table := table.select(self.columns)).width == width:
            table = self.nearest_possible(table, x)
        new = self.encode(table)
        _check_width(self, as_table(new[:1]), width)
        return new.reshape(len(new), *x.shape[1:])

    def allowing_gaps(self) -> Self:
        """The same model, for new rows that may have missing cells where the data had none."""
        return self._with_fields(missing="integrate") if hasattr(self, "allows_missing") else self

    def nearest_possible(self, table: Table, x: np.ndarray) -> Table:
        """New rows with each cell that the family rules out replaced, given the fitted rows `x`."""
        return table

    def covariate_places(self, x: np.ndarray) -> list[int]:
        """The columns of the encoded data that are taken as given."""
        return [j for j, own in enumerate(self.describe_columns(x)) if own.kind == "covariate"]

    def encode_covariates(self, data: Any, x: np.ndarray) -> np.ndarray:
        """New covariates as rows like those of the encoded data `x`, with zeros elsewhere."""
        places, names = self.covariate_places(x), self.columns
        if not (count := len(places)):
            raise ValueError(
                f"A mixture of {type(self).__name__} has no covariates. Leave covariates= out."
            )
        table = as_points(data, count).select(names and tuple(names[j] for j in places))
        if table.width != count:
            raise ValueError(f"Expected {count} columns of covariates, but found {table.width}.")
        rows = np.zeros((len(table.cells[0]), x.shape[1]))
        rows[:, places] = table.numbers().reshape(-1, count)
        return rows

    def name_columns(self, data: Any) -> Self:
        """This component, with the data's column names if it had none."""
        names = self.columns or as_table(data).names
        return self if names == self.columns else self._named(names)

    def _named(self, names: tuple[str, ...] | None) -> Self:
        return dataclasses.replace(self, columns=names)

    def describe_columns(self, x: np.ndarray) -> list[ColumnType]:
        """The name and kind of each column of the encoded data."""
        numbered = ["x"] if x.ndim == 1 else [f"x{j}" for j in range(x.shape[1])]
        return [ColumnType(name) for name in self.columns or numbered]

    def without_placeholders(self, x: np.ndarray) -> np.ndarray:
        """The encoded data, with NaN for any value that stands for a missing cell."""
        return x

    def row_template(self, n: int) -> np.ndarray:
        """Stand-in data of `n` rows, for `draw_base` and `draw_rows`."""
        return np.zeros((n, *self.row_shape))

    def units(self, x: np.ndarray) -> Units:
        """Units in which the encoded data are safe in float32."""
        return Units(np.zeros(x.shape[1:]), np.ones(x.shape[1:]))

    def as_data(self, x: Any, xp: Any = np) -> Any:
        """The encoded data as a kernel takes them: as they are, or as `Data` with bounds."""
        return x

    def as_queries(self, x: np.ndarray) -> Any:
        """Encoded points as `log_probability` takes them, with bounds only where it needs them."""
        return x

    def in_units(self, units: Units) -> Self:
        """The same model, for the data `units.apply(as_data(x))`.

        It forgets the users' names, so that they are no reason to compile again.
        """
        return self if self.columns is None else self._named(None)

    def convert(self, params: HostParams, units: Units) -> HostParams:
        """Parameters as those of `self.in_units(units)`."""
        return params

    def log_jacobian(self, x: np.ndarray, units: Units) -> np.ndarray:
        """What each row's log density in `units` must gain to be the density of `x`."""
        return np.where(np.isnan(x), 0, -np.log(units.scale)).reshape(len(x), -1).sum(1)

    def present(self, params: HostParams) -> HostParams:
        """The parameters, with the more familiar forms of any that the sampler keeps otherwise."""
        return params

    def approximation(self, params: HostParams, x: np.ndarray) -> Approximation:
        """The shapes of one draw's clusters, with the rows `x` beside them."""
        raise ValueError(
            f"Clusters of {type(self).__name__} have no centres, so they cannot be merged. "
            "Pass merge=False."
        )

    def cluster_laws(self, params: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        """The law of a row in each cluster, for the answers that are worked out on the host."""
        return SimulatedDistributions(self, row_shape, params)

    def fresh_laws(self, unknowns: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        """The prior predictive law of a row, under each draw of the base's unknowns, if any."""
        return SimulatedDistributions(self, row_shape, unknowns, is_fresh=True)

    def variance_ratios(self, rows: np.ndarray) -> tuple[np.ndarray, Any] | None:
        """One cluster's variances over those that a fixed base expects, and the base's gamma shape.

        It is `None` if the base has no fixed width, or the rows are too few to tell.
        """
        return None

    def each_part(self, x: Any) -> list[tuple[str, "Component", Any]]:
        """The independent families in this one: each with its names' prefix, and its columns."""
        return [("", self, x)]

    def init_hyperparameters(self, key: PRNGKeyArray, dtype: Any) -> dict[str, Array]:
        """A starting value for each unknown number of the base."""
        return {
            name: unknowns.start_typical(fold_in(key, 2**20 + index), law, dtype)
            for index, (name, law) in enumerate(sorted(self.hyperpriors.items()))
        }

    def init_params(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        """Parameters for `update_params` to start from."""
        return self.draw_base(key, num_slots, x)

    @abstractmethod
    def draw_base(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        """Independent draws from the base measure H0.

        Args:
            key: a JAX random key.
            num_slots: the number of draws.
            x: encoded rows, of which only the dtype and the shape of a row are used.

        Returns:
            Parameters by name, with the slots on the first axis.
        """

    @abstractmethod
    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        """log F(x_i | y_k), every constant included; never NaN.

        Args:
            params: each slot's parameters, by name, with the slots on the first axis.
            x: the encoded rows.

        Returns:
            An array with a row for each of `x`, and a column for each slot.
        """

    @abstractmethod
    def update_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        """A move that keeps each slot's posterior and redraws the empty slots from H0.

        Args:
            key: a JAX random key.
            params: each slot's parameters, by name, with the slots on the first axis.
            groups: the rows, with the slot of each.

        Returns:
            The new parameters, and a flag that is true if a bounded loop gave up.
        """

    def move_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        """`update_params`, or a move that mixes faster. It need only keep H0 in the empty slots."""
        return self.update_params(key, params, groups)

    @abstractmethod
    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        """A row from F(· | y_label) for each label.

        Args:
            key: a JAX random key.
            params: each slot's parameters, by name, with the slots on the first axis.
            labels: the slot of each row to draw.
            x: encoded rows, which give the shape, the dtype and any covariates.

        Returns:
            Encoded rows, in the shape of `x`.
        """

    def cdf(self, params: Params, x: Rows, column: int) -> Float[Array, "rows slots"]:
        """The chance of a cell no higher than each row's, for a family with no laws on the host."""
        raise ValueError(
            f"{type(self).__name__} has no cdf method, which cdf() and quantile() need. Give it "
            "one, or take the quantiles of draw()."
        )

    def move_cells(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], data: Data
    ) -> Rows:
        """A move of the latent cells within their bounds, given each row's parameters."""
        return data.values

    def rough_log_likelihood(self, params: Params, data: Data) -> Float[Array, "slots rows"]:
        """A guide to where each row would fit, which must not depend on its latent values."""
        table = slots_first(self, params, data.values)
        return jnp.zeros_like(table) if self.has_latent_cells else table

    def carry_rows(
        self, params: Params, old: Int[Array, " rows"], new: Int[Array, " rows"], data: Data
    ) -> tuple[Rows, Float[Array, " rows"]]:
        """Each row as it would be in another slot, and the log ratio of that move."""
        table = self.log_likelihood(params, data.values)
        before, after = jnp.take_along_axis(table, jnp.stack([old, new], 1), 1).T
        return data.values, after - before

    def log_probability(self, params: Params, queries: Any) -> Float[Array, "rows slots"]:
        """`log_likelihood`, with any cell that has bounds integrated between them."""
        return self.log_likelihood(params, values_of(queries))

    def log_prior_probability(self, queries: Any) -> Float[Array, " rows"]:
        """`log_prior_predictive`, in the same way."""
        return self.log_prior_predictive(values_of(queries))

    def log_prior_predictive(self, x: Rows) -> Float[Array, " rows"]:
        """log ∫ F(x_i | y) H0(dy). Without a closed form, a mean over fixed draws from H0."""
        params = self.draw_base(jax.random.key(0), BASE_DRAWS, x)

        def one(row: Array) -> Array:
            return jax.nn.logsumexp(self.log_likelihood(params, row[None])) - math.log(BASE_DRAWS)

        return lax.map(one, x, batch_size=ROWS_AT_ONCE)


def as_points(data: Any, width: int) -> Table:
    """New points as a table. A number, or a flat list of `width` > 1 cells, is one point."""
    table = as_table([data] if np.isscalar(data) or getattr(data, "ndim", 1) == 0 else data)
    if not table.flat or width == 1 or len(table.cells[0]) != width:
        return table
    named = table.index is not None and all(isinstance(name, str) for name in table.index)
    row = table.cells[0][None]
    return as_table(dict(zip(table.index, row.T, strict=True)) if named else row)


def _check_width(component: Component, table: Table, width: int) -> None:
    if table.width != width:
        raise ValueError(
            f"This {type(component).__name__} takes data of shape (rows, {width}), but the data "
            f"have {table.width} column{'s' * (table.width != 1)}."
        )


def _show(value: Any) -> str:
    if isinstance(value, tuple):
        items = [*map(_show, value[:8]), *["..."] * (len(value) > 8)]
        return f"[{', '.join(items)}]"
    if isinstance(value, float | np.ndarray):
        return unknowns.show_array(value)
    return unknowns.describe(value) if unknowns.is_unknown(value) else repr(value)


def slots_first(component: Component, params: Params, x: Rows) -> Float[Array, "slots rows"]:
    """`log_likelihood` with the rows last, so that a CPU's vector units run along them.

    A transpose would only relabel the axes, and leave the rows far apart in memory.
    """

    def one_slot(own: Params) -> Float[Array, " rows"]:
        return component.log_likelihood(jax.tree.map(lambda a: a[None], own), x)[:, 0]

    return jax.vmap(one_slot)(params)
