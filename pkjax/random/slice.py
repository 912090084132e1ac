"""Slice sampling by stepping out and shrinkage."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax._checks import POSITIVE, as_count
from pkjax.random.basic import fold_in, uniform
from pkjax.random.numerics import Real, as_reals


def slice_step(
    key: PRNGKeyArray,
    log_density: Callable[[Real], Real],
    x: ArrayLike,
    width: ArrayLike = 1.0,
    *,
    max_steps: int = 16,
    max_shrinks: int = 100,
) -> tuple[Real, Bool[Array, ""]]:
    """One slice step (Neal 2003): the new point, and whether shrinkage reached its bound.

    Args:
        key: a JAX key.
        log_density: up to a constant; NaN counts as outside the support. For an array `x` it gives
            an array of the same shape, and each entry moves on its own.
        x: the current point.
        width: the size of a step. It must not depend on `x`. Too wide costs less than too narrow.
        max_steps: the most widths that the interval may span. They are shared between its two ends
            at random, so the step is exact whether or not they are used up.
        max_shrinks: the most points to try. An entry that finds none stays where it was.

    Returns:
        The new point, and a flag that is true if a bounded loop gave up.

    Raises:
        ValueError: for a bad width or bound.

    Examples:
        >>> import jax
        >>> x, exhausted = slice_step(jax.random.key(0), lambda x: -x * x / 2, 0.3, width=2.0)
        >>> bool(exhausted)
        False
    """
    POSITIVE.check("slice_step", "width", width)
    max_steps = as_count("max_steps", max_steps)
    (x,) = as_reals(x)
    width = jnp.asarray(width, x.dtype)
    depth, offset, share = uniform(fold_in(key, 0), (3, *x.shape), x.dtype)
    height, log_depth = log_density(x), jnp.log(depth)

    def inside(point: Real) -> Bool[Array, "..."]:
        # By the difference, since the depth may be lost in the rounding of a large height.
        return log_density(point) - height >= log_depth

    left_steps = jnp.floor(max_steps * share).astype(jnp.int32)
    left, right = _step_out(
        inside,
        ends=jnp.stack([x - width * offset, x + width * (1 - offset)]),
        strides=jnp.stack([jnp.broadcast_to(step, x.shape) for step in (-width, width)]),
        budgets=jnp.stack([left_steps, max_steps - 1 - left_steps]),
    )

    def shrink(carry: tuple) -> tuple:
        count, left, right, found, pending = carry
        point = left + (right - left) * uniform(fold_in(key, count + 1), x.shape, x.dtype)
        accepted = pending & (inside(point) | ((point == x) & jnp.isfinite(height)))
        left, right = jnp.where(point < x, point, left), jnp.where(point < x, right, point)
        return count + 1, left, right, jnp.where(accepted, point, found), pending & ~accepted

    start = (jnp.int32(0), left, right, x, jnp.ones(x.shape, bool))
    *_, found, pending = lax.while_loop(
        lambda carry: carry[-1].any() & (carry[0] < max_shrinks), shrink, start
    )
    return found, pending.any()


def _step_out(inside: Callable[[Real], Array], ends: Real, strides: Real, budgets: Array) -> Real:
    """Move each end by its stride until it leaves the slice or has spent its budget."""

    def step(carry: tuple[Real, Array]) -> tuple[Real, Array]:
        ends, budgets = carry
        moves = (budgets > 0) & jax.vmap(inside)(ends)
        return jnp.where(moves, ends + strides, ends), jnp.where(moves, budgets - 1, 0)

    return lax.while_loop(lambda carry: (carry[1] > 0).any(), step, (ends, budgets))[0]
