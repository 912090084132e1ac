"""Tables of mixed columns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax.components.approximation import Approximation
from pkjax.components.base import ColumnType, Component, HostParams, Params, Rows
from pkjax.components.categorical import Categorical
from pkjax.components.conjugate import CachedStatistics, Conjugate
from pkjax.components.groups import Groups
from pkjax.components.moments import Statistics
from pkjax.components.multivariate_normal import MultivariateNormal
from pkjax.components.normal import Normal
from pkjax.components.poisson import Poisson
from pkjax.components.rows import Data, values_of, with_bounds
from pkjax.components.units import Units
from pkjax.data.columns.guessing import plain_kind
from pkjax.data.columns.kind import Kind
from pkjax.data.table import Table, as_names, as_table
from pkjax.random.basic import split

_FAMILY_OF = {Kind.CATEGORY: Categorical, Kind.COUNT: Poisson, Kind.MEASUREMENT: Normal}


class Product(Conjugate):
    """One family for each column, or group of columns, independent within a cluster.

    A cluster's parameters are its parts', named as in "0.loc" after the part's position.

    Args:
        parts: a list of components, which take the columns in turn; or a dict from a column's name,
            or a tuple of names, to its component.
        places: for a list of parts, the positions of each one's columns, if not in turn.
        columns: the names of all the columns.

    Raises:
        ValueError: if a part is no component, or the parts do not fit the columns.

    Examples:
        >>> import pkjax as pk
        >>> parts = {"visits": pk.Poisson(1, 0.5), "smokes": pk.Categorical(["no", "yes"])}
        >>> pk.Product(parts).columns
        ('visits', 'smokes')
    """

    parts: tuple[Any, ...]
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        parts: Sequence[Component] | Mapping[Any, Component],
        places: Sequence[Sequence[int]] | None = None,
        *,
        columns: Sequence[str] | None = None,
    ) -> None:
        listed = list(parts.values()) if isinstance(parts, Mapping) else parts
        if not isinstance(listed, Sequence) or not listed:
            raise ValueError("Product: parts must be a list or a dict of components.")
        if not all(isinstance(part, Component) for part in listed):
            raise ValueError("Product: every part must be a component, such as Poisson(1, 1).")
        if isinstance(parts, Mapping):
            names = [as_names(key) for key in parts]
        else:
            names = [part.columns for part in listed]
        widths = [
            len(own) if own else math.prod(part.row_shape)
            for own, part in zip(names, listed, strict=True)
        ]
        if places is None:
            places = [
                range(end - w, end) for w, end in zip(widths, accumulate(widths), strict=True)
            ]
            if columns is None and all(names):
                columns = [name for own in names for name in own or ()]
        self.parts = tuple(listed)
        self.places = tuple(tuple(map(int, place)) for place in places)
        self.columns = as_names(columns)

    def __check_init__(self) -> None:
        taken = sorted(j for place in self.places for j in place)
        if len(self.places) != len(self.parts) or taken != list(range(len(taken))):
            raise ValueError("Product: places must give each column to exactly one part.")
        if self.columns and not len(set(self.columns)) == len(self.columns) == len(taken):
            raise ValueError(f"Product: columns must be {len(taken)} different names.")

    @classmethod
    def from_data(
        cls,
        data: Any,
        families: Mapping[str | int, Any] | None = None,
        missing: str = "refuse",
        *,
        learn: bool = False,
    ) -> Self:
        """A family for each column, with its weak base. Columns of one family form one part.

        Text, truth values and columns of 0 and 1 are `Categorical`; whole numbers from 0 to
        30 are `Poisson`; other numbers are `Normal`.

        Args:
            data: the table.
            families: the class to use instead, by a column's name or position.
            missing: "integrate" to allow missing cells.
            learn: whether each part's base has unknown numbers, which the clusters set.

        Returns:
            The product, which remembers the names of the data's columns.

        Raises:
            ValueError: for a cell that the family cannot hold, which the message names, or a bad
                option.
        """
        table = as_table(data)
        chosen = {table.find(column): family for column, family in (families or {}).items()}
        for family in chosen.values():
            if not isinstance(family, type) or not hasattr(family, "from_data"):
                raise ValueError(
                    f"Product: families takes classes with a from_data, such as Normal, not "
                    f"{family!r}. To set a part's numbers, write Product({{name: component}})."
                )
        places: dict[Any, list[int]] = {}
        for j in range(table.width):
            places.setdefault(chosen.get(j) or _FAMILY_OF[plain_kind(table, j)], []).append(j)

        def part(family: Any, place: list[int]) -> Component:
            own = table.take(place)
            options: dict[str, Any] = {"learn": True} if learn else {}
            # A family that would draw its missing cells is spared that work where it has none.
            spared = family is MultivariateNormal and not own.has_gaps
            if hasattr(family, "allows_missing") and not spared:
                options["missing"] = missing
            return family.from_data(own, **options)

        parts = [part(family, place) for family, place in places.items()]
        return cls(parts, list(places.values()), columns=table.names)

    @property
    def is_conjugate(self) -> bool:
        return all(part.is_conjugate for part in self.parts)

    @property
    def has_latent_cells(self) -> bool:
        return any(part.has_latent_cells for part in self.parts)

    @property
    def imputes(self) -> bool:
        return any(part.imputes for part in self.parts)

    @property
    def has_wide_cells(self) -> bool:
        return any(part.has_wide_cells for part in self.parts)

    @property
    def hyperpriors(self) -> dict[str, Any]:
        return _merge([part.hyperpriors for part in self.parts])

    def bind(self, values: dict[str, Any]) -> Self:
        own = {name: values[name] for name in self.hyperpriors.keys() & values.keys()}
        return self._with_fields(parts=tuple(p.bind(v) for p, v in self._with(self._params(own))))

    def each_part(self, x: Any) -> list[tuple[str, Component, Any]]:
        return [
            (f"{i}.{prefix}", family, columns)
            for i, (part, own) in enumerate(self._with(self._columns(x)))
            for prefix, family, columns in part.each_part(own)
        ]

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (sum(map(len, self.places)),)

    def _is_flat(self, i: int) -> bool:
        return len(self.places[i]) == 1 and not self.parts[i].row_shape

    def _columns(self, values: Any) -> list[Any]:
        """Each part's entries along the last axis."""
        if isinstance(values, Data):
            return list(map(Data, *map(self._columns, values)))
        return [
            values[..., place[0] if self._is_flat(i) else _as_index(place)]
            for i, place in enumerate(self.places)
        ]

    def _assemble(self, pieces: list[Any], lead: tuple[int, ...], xp: Any = np) -> Any:
        """The inverse of `_columns`."""
        if any(isinstance(piece, Data) for piece in pieces):
            each = zip(*map(with_bounds, pieces), strict=True)
            return Data(*(self._assemble(list(arrays), lead, xp) for arrays in each))
        joined = xp.concatenate([xp.reshape(piece, (*lead, -1)) for piece in pieces], axis=-1)
        return joined[..., np.argsort(np.concatenate(self.places))]

    def _units(self, units: Units) -> list[Units]:
        return list(map(Units, self._columns(units.shift), self._columns(units.scale)))

    def _groups(self, groups: Groups) -> list[Groups]:
        return [groups._replace(x=x) for x in self._columns(groups.x)]

    def _params(self, params: dict[str, Any]) -> list[dict[str, Any]]:
        pieces: list[dict[str, Any]] = [{} for _ in self.parts]
        for key, value in params.items():
            position, name = key.split(".", 1)
            pieces[int(position)][name] = value
        return pieces

    def _keys(self, key: PRNGKeyArray) -> Array:
        return split(key, len(self.parts))

    def _with(self, *each: Any) -> Iterator[tuple]:
        return zip(self.parts, *each, strict=True)

    def encode_table(self, table: Table) -> np.ndarray:
        pieces = [
            _encode_part(part, table.take(place, self._is_flat(i)))
            for i, (part, place) in enumerate(self._with(self.places))
        ]
        return self._assemble(pieces, (len(pieces[0]),))

    def allowing_gaps(self) -> Self:
        return self._with_fields(parts=tuple(part.allowing_gaps() for part in self.parts))

    def nearest_possible(self, table: Table, x: np.ndarray) -> Table:
        for part, place, own in self._with(self.places, self._columns(x)):
            cells = part.nearest_possible(table.take(place), own).cells
            table = table.with_cells(dict(zip(place, cells, strict=True)))
        return table

    def describe_columns(self, x: np.ndarray) -> list[ColumnType]:
        columns = super().describe_columns(x)
        for part, place, own in self._with(self.places, self._columns(x)):
            for j, column in zip(place, part.describe_columns(own), strict=True):
                columns[j] = column._replace(name=columns[j].name)
        return columns

    def row_template(self, n: int) -> np.ndarray:
        pieces = [
            np.broadcast_to(part.row_template(n).reshape(n, -1), (n, len(place)))
            for part, place in self._with(self.places)
        ]
        return self._assemble(pieces, (n,))

    def units(self, x: np.ndarray) -> Units:
        each = [part.units(own) for part, own in self._with(self._columns(x))]
        return Units(*(self._assemble(list(pieces), ()) for pieces in zip(*each, strict=True)))

    def as_data(self, x: Any, xp: Any = np) -> Any:
        if not self.has_latent_cells:
            return x
        pieces = [part.as_data(own, xp) for part, own in self._with(self._columns(x))]
        return self._assemble(pieces, (len(x),), xp)

    def as_queries(self, x: np.ndarray) -> Any:
        pieces = [part.as_queries(own) for part, own in self._with(self._columns(x))]
        return self._assemble(pieces, (len(x),))

    def approximation(self, params: HostParams, x: np.ndarray) -> Approximation:
        each = self._with(self._params(params), self._columns(x))
        return [block for part, *own in each for block in part.approximation(*own)]

    def in_units(self, units: Units) -> Self:
        return type(self)([p.in_units(u) for p, u in self._with(self._units(units))], self.places)

    def convert(self, params: HostParams, units: Units) -> HostParams:
        each = self._with(self._params(params), self._units(units))
        return _merge([part.convert(own, u) for part, own, u in each])

    def log_jacobian(self, x: np.ndarray, units: Units) -> np.ndarray:
        each = self._with(self._columns(x), self._units(units))
        return np.sum([part.log_jacobian(own, u) for part, own, u in each], axis=0)

    def present(self, params: HostParams) -> HostParams:
        return _merge([part.present(own) for part, own in self._with(self._params(params))])

    def init_params(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        each = self._with(self._keys(key), self._columns(x))
        return _merge([part.init_params(k, num_slots, own) for part, k, own in each])

    def draw_base(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        each = self._with(self._keys(key), self._columns(x))
        return _merge([part.draw_base(k, num_slots, own) for part, k, own in each])

    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        each = self._with(self._params(params), self._columns(x))
        return _add([part.log_likelihood(y, own) for part, y, own in each])

    def update_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        each = self._with(self._keys(key), self._params(params), self._groups(groups))
        return _merge_moves([part.update_params(*own) for part, *own in each])

    def move_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        each = self._with(self._keys(key), self._params(params), self._groups(groups))
        return _merge_moves([part.move_params(*own) for part, *own in each])

    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        each = self._with(self._keys(key), self._params(params), self._columns(x))
        pieces = [part.draw_rows(k, y, labels, own) for part, k, y, own in each]
        return self._assemble(pieces, (len(x),), jnp)

    def move_cells(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], data: Data
    ) -> Rows:
        each = self._with(self._keys(key), self._params(params), self._columns(data))
        pieces = [
            part.move_cells(k, y, labels, own) if part.has_latent_cells else own.values
            for part, k, y, own in each
        ]
        return self._assemble(pieces, (len(labels),), jnp)

    def rough_log_likelihood(self, params: Params, data: Data) -> Float[Array, "slots rows"]:
        each = self._with(self._params(params), self._columns(data))
        return _add([part.rough_log_likelihood(*own) for part, *own in each])

    def carry_rows(
        self, params: Params, old: Int[Array, " rows"], new: Int[Array, " rows"], data: Data
    ) -> tuple[Rows, Float[Array, " rows"]]:
        each = self._with(self._params(params), self._columns(data))
        pieces, ratios = zip(*(p.carry_rows(y, old, new, own) for p, y, own in each), strict=True)
        return self._assemble(list(pieces), (len(old),), jnp), _add(list(ratios))

    def _queries(self, queries: Any) -> list[Any]:
        each = self._with(self._columns(queries))
        return [own if part.has_latent_cells else values_of(own) for part, own in each]

    def log_probability(self, params: Params, queries: Any) -> Float[Array, "rows slots"]:
        each = self._with(self._params(params), self._queries(queries))
        return _add([part.log_probability(*own) for part, *own in each])

    def log_prior_probability(self, queries: Any) -> Float[Array, " rows"]:
        return _add([p.log_prior_probability(own) for p, own in self._with(self._queries(queries))])

    def log_prior_predictive(self, x: Rows) -> Float[Array, " rows"]:
        return _add([part.log_prior_predictive(own) for part, own in self._with(self._columns(x))])

    def statistics(self, groups: Groups) -> Statistics:
        return [part.statistics(own) for part, own in self._with(self._groups(groups))]

    def draw_posterior(self, key: PRNGKeyArray, statistics: Statistics) -> Params:
        each = self._with(self._keys(key), statistics)
        return _merge([part.draw_posterior(*own) for part, *own in each])

    def log_posterior(self, params: Params, statistics: Statistics) -> Float[Array, " slots"]:
        each = self._with(self._params(params), statistics)
        return _add([part.log_posterior(*own) for part, *own in each])

    def typical_params(self, statistics: Statistics) -> Params:
        return _merge([part.typical_params(own) for part, own in self._with(statistics)])

    def expected_statistics(self, params: Params, like: Statistics) -> Statistics:
        each = self._with(self._params(params), like)
        return [part.expected_statistics(*own) for part, *own in each]

    def evidence_point(self, statistics: Statistics) -> Params:
        return _merge([part.evidence_point(own) for part, own in self._with(statistics)])

    def log_evidence(self, statistics: Statistics, near: Params) -> Float[Array, " slots"]:
        each = self._with(statistics, self._params(near))
        return _add([part.log_evidence(*own) for part, *own in each])

    def cache_statistics(self, statistics: Statistics) -> CachedStatistics:
        return [part.cache_statistics(own) for part, own in self._with(statistics)]

    def log_predictive(
        self, cache: CachedStatistics, row: Array, own: Bool[Array, " slots"]
    ) -> Float[Array, " slots"]:
        each = self._with(cache, self._columns(row))
        return _add([part.log_predictive(*cells, own) for part, *cells in each])

    def shift_row(
        self, cache: CachedStatistics, row: Array, change: Float[Array, " slots"]
    ) -> CachedStatistics:
        each = self._with(cache, self._columns(row))
        return [part.shift_row(*cells, change) for part, *cells in each]


def _as_index(place: tuple[int, ...]) -> slice | np.ndarray:
    """A slice where the columns are neighbours, which is cheaper than a gather."""
    neighbours = range(place[0], place[-1] + 1)
    return slice(neighbours.start, neighbours.stop) if place == (*neighbours,) else np.array(place)


def _encode_part(part: Component, table: Table) -> np.ndarray:
    """A part must keep its columns in order, or the Product would misname them."""
    encoded, order = part.encode(table), part.name_columns(table).columns
    if table.width > 1 and table.names not in (None, order):
        raise ValueError(
            f"Product: its {type(part).__name__} takes its columns in the order {order}, but is "
            f"given {table.names}. List them in its order."
        )
    return encoded


def _merge(pieces: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {f"{i}.{name}": value for i, own in enumerate(pieces) for name, value in own.items()}


def _merge_moves(moves: list[tuple[Params, Array]]) -> tuple[Params, Bool[Array, ""]]:
    moved, flags = zip(*moves, strict=True)
    return _merge(moved), jnp.stack(flags).any()


def _add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
