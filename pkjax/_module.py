"""The base of priors and components."""

import equinox as eqx
import jax
import numpy as np


class Module(eqx.Module):
    """A frozen pytree that hashes whatever its fields hold, so that `jax.jit` takes its methods."""

    def __hash__(self) -> int:
        values = (
            id(leaf) if isinstance(leaf, jax.Array) else np.asarray(leaf).tobytes()
            for leaf in jax.tree.leaves(self)
        )
        return hash((type(self), *values))
