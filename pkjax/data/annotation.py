"""What the user said of the rows besides their cells: groups, known classes and weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Int

from pkjax._wording import listed
from pkjax.data.weights import stand_ins

Name = str | int | float | bool
Rows = Int[np.ndarray, " some"]


def as_name(value: Any) -> Name:
    """A group or a class as plain data, which a file can hold. A date is known by its text."""
    value = value.item() if isinstance(value, np.generic) and value.dtype.kind in "biufU" else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    is_plain = isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value))
    return value if is_plain else str(value)


@dataclass(frozen=True, eq=False)
class Annotation:
    """Each array has an entry for every row given, and is `None` if nothing was said.

    Attributes:
        groups: each row's place in `group_names`.
        known: each row's place in `class_names`, or -1 where it is unknown.
        weights: the copies of each row, which may be none.
        sizes: with weights, the copies of each group in each slot, in every stored draw.
        originals: if some rows were taken for copies, the row of which each is one, or else itself.
        places: where the columns that say all this stand in the user's table, if they do.
    """

    groups: Int[np.ndarray, " rows"] | None = None
    known: Int[np.ndarray, " rows"] | None = None
    weights: Int[np.ndarray, " rows"] | None = None
    sizes: Int[np.ndarray, "chain stored slots groups"] | None = None
    originals: Int[np.ndarray, " rows"] | None = None
    group_names: tuple[Name, ...] = ()
    class_names: tuple[Name, ...] = ()
    places: tuple[int, ...] = ()

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        names = ("groups", "known", "weights", "sizes", "originals")
        return {name: a for name in names if (a := getattr(self, name)) is not None}

    @cached_property
    def fitted_known(self) -> Int[np.ndarray, " rows"] | None:
        """`known`, for the rows that have any weight."""
        if self.known is None or self.weights is None:
            return self.known
        known = np.where(self.weights > 0, self.known, -1)
        return known if known.max() >= 0 else None

    def take(self, rows: Rows) -> Self:
        """For those rows, each counted once."""
        own: Any = {name: a[rows] for name, a in self.arrays.items() if name in ("groups", "known")}
        return replace(self, weights=None, originals=None, **own)

    def stand_ins(self, most: int, least: int = 0) -> Rows:
        assert self.weights is not None
        return stand_ins(self.weights, most, least)

    def find_group(self, group: Any) -> int:
        """A group's number, from its name or the text of its name."""
        name = as_name(group)
        if (found := self._numbers.get(name, self._numbers.get(str(name)))) is None:
            raise ValueError(
                f"There is no group {name!r}. The fit has "
                f"{listed([repr(own) for own in self.group_names])}. For a group not yet seen, "
                "leave group= out."
            )
        return found

    @cached_property
    def _numbers(self) -> dict[Name, int]:
        each = list(enumerate(self.group_names))
        return {str(name): j for j, name in each} | {name: j for j, name in each}


def count_copies(rows: int, annotation: Annotation | None) -> int:
    weights = annotation.weights if annotation else None
    return rows if weights is None else int(weights.sum())
