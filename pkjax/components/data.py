"""All that a kernel knows of the data, as one pytree."""

from typing import Any, NamedTuple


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


def values_of(data: Any) -> Any:
    return data.values if isinstance(data, Data) else data


def with_bounds(data: Any) -> Data:
    return data if isinstance(data, Data) else Data(data, data, data)
