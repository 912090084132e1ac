"""Random-walk Metropolis steps, for densities that are too dear to slice.

Under `vmap` a slice step evaluates its density some twenty times, and compiles it thrice.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._arrays import select
from pkjax.priors.base import Exhausted, Scalar
from pkjax.random.basic import uniform


def walk(
    key: PRNGKeyArray,
    log_density: Callable[[Scalar], Scalar],
    x: Scalar,
    reaches: Float[Array, " steps"],
) -> tuple[Scalar, Exhausted]:
    """One step within each reach of the point. The flag says that no finite density was found."""
    reaches = jnp.pad(reaches, (1, 0))  # a first step of no length finds the starting height
    jumps, tests = uniform(key, (2, len(reaches)), x.dtype)

    def step(held: tuple[Scalar, Scalar], draws: tuple[Scalar, Scalar]) -> tuple[tuple, None]:
        point = held[0] + draws[0]
        height = log_density(point)
        return select(jnp.log(draws[1]) < height - held[1], (point, height), held), None

    start = x, jnp.full_like(x, -jnp.inf)
    x, height = lax.scan(step, start, ((2 * jumps - 1) * reaches, tests))[0]
    return x, ~jnp.isfinite(height)
