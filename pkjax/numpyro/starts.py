"""The labels that a user gives in `init_params`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from pkjax.numpyro.alarms import stop_if


def as_starting_labels(name: str, given: Any, n: int, capacity: int) -> Int[Array, "*chains rows"]:
    """Labels that fit the slots. Several chains' come traced, and are refused as they start."""
    message = (
        f"init_params[{name!r}] must hold {n} whole numbers from 0 to {capacity - 1} "
        "for each chain."
    )
    given = jnp.asarray(given)
    if given.shape[-1:] != (n,):
        raise ValueError(message)
    labels = jnp.clip(given, 0, capacity - 1).astype(jnp.int32)
    invalid = (labels != given).any()
    if not isinstance(invalid, jax.core.Tracer) and invalid:
        raise ValueError(message)
    stop_if(invalid, message)
    return labels
