"""Random-walk Metropolis steps, for densities that are too dear to slice.

Under `vmap` a slice step evaluates its density some twenty times, and compiles it thrice.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax._backend.arrays import select
from pkjax.random.basic import uniform

Point = Float[Array, "*point"]
Steps = tuple[Float[Array, "turns *point"], Float[Array, " turns"]]  # jumps, and uniforms


def walk(
    key: PRNGKeyArray,
    log_density: Callable[[Point], Float[Array, ""]],
    x: Point,
    reaches: Float[Array, "steps *point"],
) -> tuple[Point, Bool[Array, ""]]:
    """One step within each reach of the point. The flag says that no finite density was found."""
    return take_steps(log_density, x, plan_steps(key, reaches))


def plan_steps(key: PRNGKeyArray, reaches: Float[Array, "steps *point"]) -> Steps:
    return steps_from(uniform(key, (2, len(reaches) + 1), reaches.dtype), reaches)


def steps_from(uniforms: Float[Array, "2 turns"], reaches: Float[Array, "steps *point"]) -> Steps:
    """All the randomness of a walk. A first step of no length finds the starting height."""
    (jumps, tests), reaches = uniforms, jnp.concatenate([jnp.zeros_like(reaches[:1]), reaches])
    return ((2 * jumps - 1) * reaches.T).T, tests


def take_steps(
    log_density: Callable[[Point], Float[Array, ""]], x: Point, steps: Steps
) -> tuple[Point, Bool[Array, ""]]:
    def step(held: tuple[Point, Array], draws: tuple[Point, Array]) -> tuple[tuple, None]:
        point = held[0] + draws[0]
        height = log_density(point)
        return select(jnp.log(draws[1]) < height - held[1], (point, height), held), None

    x, height = lax.scan(step, (x, jnp.full((), -jnp.inf, x.dtype)), steps)[0]
    return x, ~jnp.isfinite(height)
