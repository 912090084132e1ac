"""All that a kernel knows of the data, as one pytree."""

from typing import Any, NamedTuple

import equinox as eqx


class Data(NamedTuple):
    """Rows whose cells may be known only to lie between bounds. All three have one shape.

    Wherever this is taken, a bare array stands for rows that are known exactly.

    Attributes:
        values: each cell, or for a latent cell some value that it might have.
        low, high: each cell's bounds, which are equal for a cell that is known exactly.
    """

    values: Any
    low: Any
    high: Any

    def as_matrices(self) -> "Data":
        """With an axis of columns, even if there is only one."""
        return Data(*(a.reshape(len(a), -1) for a in self))


class Design(eqx.Module):
    """What is known of the rows besides their cells. Each array has one whole number a row.

    Attributes:
        groups: each row's group, from 0.
        known: each row's class, from 0, or -1 where it is unknown.
        weights: the copies of each row, at least one.
        num_groups: the number of groups, of which some may have no rows.
        copies: the sum of the weights.
    """

    groups: Any = None
    known: Any = None
    weights: Any = None
    num_groups: int = eqx.field(static=True, default=1)
    copies: int | None = eqx.field(static=True, default=None)

    @property
    def given(self) -> tuple[str, ...]:
        return tuple(
            name for name in ("groups", "known", "weights") if getattr(self, name) is not None
        )


class Designed(NamedTuple):
    """Rows, bare or as `Data`, with their design."""

    rows: Any
    design: Design


def parts_of(data: Any) -> Designed:
    return data if isinstance(data, Designed) else Designed(data, Design())


def values_of(data: Any) -> Any:
    rows = data.rows if isinstance(data, Designed) else data
    return rows.values if isinstance(rows, Data) else rows


def with_bounds(data: Any) -> Data:
    return data if isinstance(data, Data) else Data(data, data, data)
