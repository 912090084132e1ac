"""Latent cells: each holds a normal value, of which the table tells only some bounds.

A rounded cell is within half a step of what was written. A rating is the same with a step of one,
and open at the ends of its scale. A count is the same on the scale log(1 + x), and open at zero
(Canale and Dunson 2011). An amount is normal on the scale log x. A missing cell has no bounds.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pkjax._checks import Range, as_real
from pkjax.components.base import ColumnType
from pkjax.components.conjugate import Conjugate
from pkjax.components.latent.intervals import WIDE
from pkjax.components.rows import Data
from pkjax.components.units import Units
from pkjax.data.columns.kind import Kind
from pkjax.data.table import Table

# What kinds become in working units, where the data carry their bounds, if those may be wide.
_WIDE = "wide"
_RULES = {
    Kind.AMOUNT: "an amount, which is above zero, or is zero in a column with a resolution",
    Kind.COUNT: "a count, which is a whole number from zero",
    Kind.RATING: "a rating, which is a whole number from {:g} to {:g}",
}


def as_kinds(kinds: Any) -> tuple | None:
    """One entry for each column or for all: a kind's name, or a rating's lowest and highest."""
    if kinds is None:
        return None
    found: list[Any] = []
    for kind in [kinds] if isinstance(kinds, str | range) else kinds:
        if isinstance(kind, range | tuple | list) and len(kind) > 1 and kind[0] < kind[-1]:
            found.append((int(kind[0]), int(kind[-1])))
        elif kind in (Kind.MEASUREMENT, Kind.AMOUNT, Kind.COUNT, _WIDE):
            found.append(str(kind))
        else:
            raise ValueError(
                "Each of kinds must be 'measurement', 'amount', 'count', or a rating's scale such "
                f"as range(1, 6), but one is {kind!r}."
            )
    return tuple(found) if set(found) - {Kind.MEASUREMENT} else None


class Scales(NamedTuple):
    """How each column's cells stand to their latent values. The arrays broadcast against a row."""

    logged: np.ndarray
    whole: np.ndarray
    least: np.ndarray
    most: np.ndarray
    step: Any

    @classmethod
    def of(cls, kinds: tuple | None, resolution: Any) -> "Scales":
        facts = {
            Kind.MEASUREMENT: (False, False, -np.inf, np.inf),
            _WIDE: (False, False, -np.inf, np.inf),
            Kind.AMOUNT: (True, False, 0.0, np.inf),
            Kind.COUNT: (True, True, 0.0, np.inf),
        }
        rows = [facts.get(kind) or (False, True, *kind) for kind in kinds or [Kind.MEASUREMENT]]
        logged, whole, least, most = map(np.squeeze, zip(*rows, strict=True))
        step = 0.0 if resolution is None else resolution
        return cls(logged, whole, least, most, step * ~whole + whole)

    def latent(self, x: Any, xp: Any = np) -> Data:
        """The cells on the latent scale. A missing one stays NaN, and has no bounds."""

        def stretched(value: Any) -> Any:
            with np.errstate(divide="ignore"):
                return xp.where(self.logged, xp.log(xp.maximum(value + self.whole, 0)), value)

        missing, is_amount = xp.isnan(x), self.logged & ~self.whole
        low = xp.where(missing | (x <= self.least), -np.inf, stretched(x - self.step / 2))
        high = xp.where(missing | (x >= self.most), np.inf, stretched(x + self.step / 2))
        return Data(stretched(xp.where(is_amount & (x <= 0), self.step / 4, x)), low, high)

    def written(self, z: Any, xp: Any = jnp) -> Any:
        """What the table would hold for latent values."""
        x = xp.where(self.logged, xp.exp(z) - self.whole, z)
        rounded = xp.round(x / xp.where(self.step > 0, self.step, 1)) * self.step
        return xp.clip(xp.where(self.step > 0, rounded, x), self.least, self.most).astype(z.dtype)

    def impossible(self, x: np.ndarray) -> np.ndarray:
        unrounded_zero = self.logged & (self.step == 0) & (x == 0)
        return (x < self.least) | (x > self.most) | (self.whole & (x % 1 > 0)) | unrounded_zero

    def has_probability(self, x: np.ndarray) -> np.ndarray:
        """Which cells have a probability, where the others have a density."""
        return self.whole | (self.logged & (x == 0)) | np.isnan(x)


class LatentCells(Conjugate):
    """What the normal families share, for cells that are rounded, rated, counted or missing.

    Attributes:
        resolution: the step to which cells were rounded, for all columns or for each. Zero is none.
        kinds: what all columns hold, or each: "measurement", "amount", "count", or a rating's
            scale such as `range(1, 6)`. An amount's parameters are those of log x, and a count's
            those of log(1 + x).
    """

    resolution: Any = eqx.field(
        default=None, kw_only=True, converter=lambda step: None if step is None else as_real(step)
    )
    kinds: tuple | None = eqx.field(static=True, default=None, kw_only=True, converter=as_kinds)

    def __check_init__(self) -> None:
        owner = type(self).__name__
        if self.resolution is not None:
            Range(0, closed_low=True).check(owner, "resolution", self.resolution)
        if any(shape not in ((), self.row_shape) or len(shape) > 1 for shape in self._cell_shapes):
            raise ValueError(
                f"{owner}: resolution and kinds must each have one entry, or one for each column."
            )

    @property
    def _cell_shapes(self) -> tuple[tuple[int, ...], ...]:
        kinds = () if self.kinds is None or len(self.kinds) == 1 else (len(self.kinds),)
        return np.shape(self.resolution), kinds

    @property
    def _scales(self) -> Scales:
        return Scales.of(self.kinds, self.resolution)

    @property
    def has_latent_cells(self) -> bool:
        return self.imputes or self.resolution is not None or self.kinds is not None

    @property
    def has_wide_cells(self) -> bool:
        return self.imputes or self._has_open_ends

    @property
    def _has_open_ends(self) -> bool:
        return bool(set(self.kinds or ()) - {Kind.MEASUREMENT, Kind.AMOUNT})

    @abstractmethod
    def latent_units(self, z: np.ndarray) -> Units:
        """`units`, from the cells on the latent scale."""

    def units(self, x: np.ndarray) -> Units:
        if self.kinds is None:
            return self.latent_units(x)
        refuse_impossible(x, self._scales, self.columns)
        return self.latent_units(self._scales.latent(x).values)

    def _cells_in(self, units: Units) -> dict[str, Any]:
        """The fields for `in_units`. Data in units carry their bounds, so the kinds are spent."""
        scales = self._scales
        step = scales.step * ~scales.logged / units.scale
        # A learned base knows of the rounding, and keeps its clusters as wide.
        is_wide = self._has_open_ends or (not self.hyperpriors and np.any(step > WIDE))
        kinds = [_WIDE] if is_wide else None
        return {"kinds": kinds, "resolution": step if self.has_latent_cells else None}

    def nearest_possible(self, table: Table, x: np.ndarray) -> Table:
        """A value beyond a scale counts as its end, which stands for all that lies beyond it."""
        scales, new = self._scales, table.numbers(allow_missing=True).reshape(-1, table.width)
        least = np.where(scales.logged & (scales.step == 0), np.fmin.reduce(x), scales.least)
        nearest = np.clip(np.where(scales.whole, np.round(new), new), least, scales.most)
        return table.with_cells(dict(enumerate(np.where(scales.impossible(new), nearest, new).T)))

    def describe_columns(self, x: np.ndarray) -> list[ColumnType]:
        columns = super().describe_columns(x)
        whole = np.broadcast_to(self._scales.whole, len(columns))
        return [c._replace(kind="count") if w else c for c, w in zip(columns, whole, strict=True)]

    def as_data(self, x: Any, xp: Any = np) -> Any:
        if not self.has_latent_cells:
            return x
        data = self._scales.latent(x, xp)
        if self.imputes:
            seen = ~xp.isnan(x)
            mean = xp.where(seen, data.values, 0).sum(0) / xp.maximum(seen.sum(0), 1)
            data = data._replace(values=xp.where(seen, data.values, mean))
        return Data(*(a.astype(x.dtype) for a in data))

    def as_queries(self, x: np.ndarray) -> Any:
        if not self.has_latent_cells:
            return x
        scales = self._scales
        x = np.where(scales.impossible(x), np.nan, x)  # `log_jacobian` rules these out
        (values, low, high), wide = scales.latent(x), scales.has_probability(x)
        if not wide.any():
            return values
        return Data(values, np.where(wide, low, values), np.where(wide, high, values))

    def log_jacobian(self, x: np.ndarray, units: Units) -> np.ndarray:
        scales = self._scales
        slope = np.log(units.scale) + np.log(np.where(scales.logged & (x > 0), x, 1))
        cells = np.where(scales.has_probability(x), 0, -slope)
        return np.where(scales.impossible(x), -np.inf, cells).reshape(len(x), -1).sum(1)

    def _written(self, z: Array) -> Array:
        return self._scales.written(z) if self.has_latent_cells else z


def latent_columns(table: Table, options: dict[str, Any]) -> tuple[np.ndarray, Scales]:
    """The cells on the latent scale, for `from_data`. It fills in each rating's scale."""
    x = table.numbers(options.get("missing") == "integrate")
    if (kinds := options.get("kinds")) is not None:
        kinds = [kinds] * table.width if isinstance(kinds, str | range) else list(kinds)
        if len(kinds) != table.width:
            raise ValueError(
                f"kinds must have one entry, or one for each of {table.width} columns."
            )
        options["kinds"] = [
            _scale_of(column) if kind == Kind.RATING else kind
            for kind, column in zip(kinds, x.reshape(len(x), -1).T, strict=True)
        ]
    step = 0.0 if options.get("resolution") is None else as_real(options["resolution"])
    if np.size(step) not in (1, table.width):
        raise ValueError(
            f"resolution must have one entry, or one for each of {table.width} columns."
        )
    scales = Scales.of(as_kinds(options.get("kinds")), step)
    refuse_impossible(x, scales, table.names)
    return scales.latent(x).values, scales


def rounding_variance(z: np.ndarray, scales: Scales) -> np.ndarray:
    """The variance that rounding adds to a typical cell of each column, on the latent scale."""
    middle = np.nansum(z, 0) / np.maximum((~np.isnan(z)).sum(0), 1)
    return (scales.step * np.exp(np.where(scales.logged, -middle, 0))) ** 2 / 12


def refuse_impossible(x: np.ndarray, scales: Scales, names: tuple[str, ...] | None) -> None:
    """Raise an error that names the first cell which its column's kind rules out."""
    x = x.reshape(len(x), -1)
    for row, j in np.argwhere(scales.impossible(x))[:1]:
        logged, whole, least, most, _ = (np.broadcast_to(a, x.shape[1])[j] for a in scales)
        kind = Kind.RATING if not logged else Kind.COUNT if whole else Kind.AMOUNT
        raise ValueError(
            f"The value {x[row, j]:g} in row {row} (counting from 0), column "
            f"{repr(names[j]) if names else j}, is not {_RULES[kind].format(least, most)}. "
            "Correct it, or fit the column as a measurement."
        )


def _scale_of(ratings: np.ndarray) -> tuple[int, int]:
    seen = ratings[~np.isnan(ratings)] if not np.isnan(ratings).all() else np.zeros(1)
    return int(seen.min()), max(int(seen.max()), int(seen.min()) + 1)
