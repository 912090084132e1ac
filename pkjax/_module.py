"""The base of priors and components."""

import equinox as eqx
import jax
import numpy as np


class Module(eqx.Module):
    """A frozen pytree that hashes whatever its fields hold, so that `jax.jit` takes its methods."""

    def __hash__(self) -> int:
        return hash((type(self), *map(_identity, jax.tree.leaves(self))))


def _identity(leaf: object) -> int | bytes:
    if isinstance(leaf, jax.core.Tracer):  # equal hashes would lead JAX to compare traced values
        raise TypeError("A model with traced numbers cannot be hashed. Wrap the call in a lambda.")
    return id(leaf) if isinstance(leaf, jax.Array) else np.asarray(leaf).tobytes()
