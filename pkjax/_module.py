"""The base of priors and components, with the one mechanism that binds their unknown numbers."""

import copy
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from pkjax._hyperpriors import Distribution, in_place_of, is_unknown, law_of

DEFINED: dict[str, type] = {}  # every prior and family, which are all that a saved file may name


def saved_name(kind: type) -> str:
    """One of pkjax's own goes by its bare name, so that its file may move."""
    is_ours = kind.__module__.startswith("pkjax.")
    return kind.__name__ if is_ours else f"{kind.__module__}.{kind.__qualname__}"


class Module(eqx.Module):
    """A frozen pytree that hashes whatever its fields hold, so that `jax.jit` takes its methods.

    A subclass has `ranges`, which names the fields that may hold a distribution.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        DEFINED[saved_name(cls)] = cls

    def __hash__(self) -> int:
        return hash((type(self), *map(_identity, jax.tree.leaves(self))))

    @property
    def _unknowns(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.ranges}  # type: ignore[attr-defined]
        return {name: field for name, field in fields.items() if is_unknown(field)}

    @property
    def hyperpriors(self) -> dict[str, Distribution]:
        """The distribution of each unknown number."""
        return {name: law_of(field) for name, field in self._unknowns.items()}

    def bind(self, values: dict[str, Any]) -> Self:
        """This law with `values`, unchecked, in place of those of its numbers that are so named."""
        unknowns = self._unknowns
        own = {
            name: in_place_of(unknowns.get(name), value)
            for name, value in values.items()
            if name in self.ranges  # type: ignore[attr-defined]
        }
        return self._with_fields(**own) if own else self

    def _with_fields(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed


def _identity(leaf: object) -> int | bytes:
    if isinstance(leaf, jax.core.Tracer):  # equal hashes would lead JAX to compare traced values
        raise TypeError("A model with traced numbers cannot be hashed. Wrap the call in a lambda.")
    return id(leaf) if isinstance(leaf, jax.Array) else np.asarray(leaf).tobytes()
