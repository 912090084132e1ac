"""A family of the table's own columns, which the chains know only once it is recoded."""

from functools import reduce
from typing import Any, NoReturn, Self

import jax
import numpy as np

from pkjax._names import under
from pkjax.components.base import ColumnType, Component, HostParams
from pkjax.components.distributions.base import Distributions, HostRows
from pkjax.components.distributions.blocks import Blocks
from pkjax.components.recoded.base import Recoded, Recoding
from pkjax.components.recoded.columns import Angles
from pkjax.components.recoded.placeholders import Placeholders
from pkjax.components.rows import with_bounds
from pkjax.components.units import Units
from pkjax.data.censoring import with_limits_encoded
from pkjax.data.table import Table


class RecodedFamily(Component):
    """What `pk.fit` chooses for point masses, censored cells, directions, dummies or a wide table.

    Data and answers are in the table's columns. The parameters and hyperparameters are `family`'s.

    Attributes:
        reader: a family of the table's columns, which only encodes and describes them.
        steps: the recodings, in order.
        family: that of the recoded columns.
    """

    reader: Component
    steps: tuple[Recoding, ...]
    family: Component

    def __repr__(self) -> str:
        steps = ", ".join(type(step).__name__.lower() for step in self.steps)
        return f"{self.family!r} after {steps}"

    @property
    def hyperpriors(self) -> dict[str, Any]:
        return self.family.hyperpriors

    @property
    def has_latent_cells(self) -> bool:
        return True  # so that nothing takes its rows as they are

    @property
    def as_sampled(self) -> Component:
        return self.family

    def encode_table(self, table: Table) -> np.ndarray:
        x = self.reader.encode(with_limits_encoded(table)[0])
        # Unwrapped at once, so that a cluster's mean direction is the mean of its cells.
        for step in (step for step in self.steps if isinstance(step, Angles)):
            x = step.forward(_wide(x)).reshape(x.shape)
        return x

    def allowing_gaps(self) -> Self:
        reader, family = self.reader.allowing_gaps(), self.family.allowing_gaps()
        return self._with_fields(reader=reader, family=family)

    def nearest_possible(self, table: Table, x: np.ndarray) -> Table:
        table = with_limits_encoded(table)[0]
        nearest, kept = self.reader.nearest_possible(table, np.where(x > 0, x, np.nan)), {}
        for j, (column, fitted) in enumerate(
            zip(self.describe_columns(x), _wide(x).T, strict=True)
        ):
            if not column.levels:  # a point mass is possible, whatever the column's kind
                given = table.rough_numbers(j)
                kept[j] = np.where(np.isin(given, fitted), given, nearest.cells[j])
        return nearest.with_cells(kept)

    def describe_columns(self, x: np.ndarray) -> list[ColumnType]:
        return self.reader.describe_columns(x)

    def without_placeholders(self, x: np.ndarray) -> np.ndarray:
        first = self.steps[0]
        return first.forward(_wide(x)).reshape(x.shape) if isinstance(first, Placeholders) else x

    def _stages(self, x: np.ndarray) -> list[HostRows]:
        """The rows before each step, and after the last."""
        if isinstance(x, jax.Array):
            self._needs_the_host()
        stages = [_wide(x)]
        for step in self.steps:
            stages.append(step.forward(stages[-1]))
        return stages

    def units(self, x: np.ndarray) -> Units:
        return self.family.units(self._stages(x)[-1])

    def as_data(self, x: Any, xp: Any = np) -> Any:
        return self._bounded(x, self.family.as_data, is_query=False)

    def as_queries(self, x: np.ndarray) -> Any:
        return self._bounded(x, self.family.as_queries, is_query=True)

    def _bounded(self, x: np.ndarray, prepare: Any, is_query: bool) -> Any:
        *_, before, after = self._stages(x)
        data = with_bounds(rows := prepare(after))
        latent = lambda rows: with_bounds(prepare(rows)).values  # noqa: E731
        widened = self.steps[-1].bounded(before, data, latent, is_query)
        return rows if widened is data else widened

    def log_jacobian(self, x: np.ndarray, units: Units) -> np.ndarray:
        stages = self._stages(x)
        own = sum(step.log_density(rows) for step, rows in zip(self.steps, stages, strict=False))
        return own + self.family.log_jacobian(self.steps[-1].without_densities(stages[-2]), units)

    def in_units(self, units: Units) -> Any:
        return self.family.in_units(units)

    def convert(self, params: HostParams, units: Units) -> HostParams:
        return self.family.convert(params, units)

    def present(self, params: HostParams) -> HostParams:
        return self.family.present(params)

    def cluster_laws(self, params: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        return self._recoded("cluster_laws", params)

    def fresh_laws(self, unknowns: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        return self._recoded("fresh_laws", unknowns)

    def _recoded(self, method: str, arrays: HostParams) -> Distributions:
        blocks = []
        for prefix, part, places in self.family.each_part(np.arange(*self.family.row_shape)[None]):
            own = getattr(part, method)(under(prefix, arrays), places.shape[1:])
            blocks.append((np.ravel(places), own))
        last: Distributions = Blocks(blocks)
        return reduce(lambda after, step: Recoded(step, after), reversed(self.steps), last)

    def _needs_the_host(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "This family recodes its rows on the host, so give it to pk.sample. Its `family` is "
            "the mixture's own, for the recoded rows."
        )

    draw_base = log_likelihood = update_params = draw_rows = _needs_the_host


def _wide(x: np.ndarray) -> HostRows:
    return x.reshape(len(x), -1)
