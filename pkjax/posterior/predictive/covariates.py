"""New rows that have only some of the fitted columns."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pkjax._wording import listed
from pkjax.components.base import as_points
from pkjax.data.table import Table


def absent(covariates: Any, names: list[str]) -> int | None:
    """The one column that named covariates lack, or else for those with no names the last."""
    if (given := as_points(covariates, max(len(names) - 1, 1)).names) is None:
        return len(names) - 1
    lacking = [j for j, name in enumerate(names) if name not in given]
    return lacking[0] if len(lacking) == 1 else None


def with_gaps(points: Any, names: list[str], left_out: Collection[str], target: int) -> dict:
    """Covariates as all the columns `names`, of which the `target` is missing.

    With no names of their own, they are all the other columns, in order.
    """
    others = [name for j, name in enumerate(names) if j != target]
    if not others:
        raise ValueError("The fit has only one column, so it has no covariates.")
    table = as_points(points, len(others))
    if table.names is None and table.width != len(others):
        raise ValueError(
            f"Covariates with no names must be all of {listed([*map(repr, others)])}, but have "
            f"{table.width} columns. To give only some, name them, as in a dict."
        )
    cells = dict(zip(table.names or others, table.cells, strict=True))
    if unknown := [repr(name) for name in cells if name not in names and name not in left_out]:
        raise ValueError(
            f"The fit has no column {listed(unknown)}, so it cannot be a covariate. Choose from "
            f"{listed([*map(repr, others)])}, or fit again with it."
        )
    if not cells.keys() & {*others}:
        raise ValueError(f"No covariate was fitted. Choose from {listed([*map(repr, others)])}.")
    cells.pop(names[target], None)
    return _filled(table, cells, names)


def with_absent_columns(points: Any, names: list[str], left_out: Collection[str]) -> Any:
    """A table that lacks some of `names`, with gaps there. A strange column may be a misspelt one."""
    table = as_points(points, len(names))
    own = set(table.names or ()) - set(left_out)
    if not own or not own < set(names):
        return points
    return _filled(table, dict(zip(table.names or (), table.cells, strict=True)), names)


def _filled(table: Table, cells: dict[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: cells.get(name, np.full(len(table.cells[0]), np.nan)) for name in names}
