"""Arrays by name, where a prefix marks those of one part."""

from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")


def under(prefix: str, arrays: Mapping[str, T]) -> dict[str, T]:
    """Those whose names begin with `prefix`, without it."""
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
