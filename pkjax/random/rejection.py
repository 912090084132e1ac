"""A bounded rejection loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax._backend.arrays import Tree, select
from pkjax._checks import as_count
from pkjax.random.basic import fold_in


def rejection_sample(
    key: PRNGKeyArray,
    propose: Callable[[PRNGKeyArray], tuple[Tree, Bool[Array, "*batch"]]],
    *,
    tries: int = 1,
    max_passes: int = 256,
    needed: Bool[Array, "..."] | bool = True,
) -> tuple[Tree, Bool[Array, ""]]:
    """The first accepted proposal, and whether the loop reached its bound without one.

    Args:
        key: a JAX key.
        propose: a key to `(value, accepted)`. Where `accepted` is an array, the value's leaves lead
            with its axes and each entry is a draw of its own.
        tries: proposals made at once. Under `vmap` a loop waits for its slowest lane, so a few
            tries a pass cost less than one.
        max_passes: the bound. An entry that is never accepted comes back as zero.
        needed: false where no draw is wanted, so that the loop does not wait for it.

    Returns:
        The value, and a flag that is true if a bounded loop gave up.

    Raises:
        ValueError: for a bad `tries` or `max_passes`.

    Examples:
        >>> import jax
        >>> def inside_disc(key):
        ...     point = jax.random.uniform(key, (2,), minval=-1)
        ...     return point, (point**2).sum() < 1
        >>> point, exhausted = rejection_sample(jax.random.key(0), inside_disc)
        >>> bool(exhausted)
        False
    """
    tries = as_count("tries", tries)

    def one_pass(carry: tuple) -> tuple:
        passes, value, pending = carry
        numbers = passes * tries + jnp.arange(tries, dtype=jnp.int32)
        values, accepted = jax.vmap(lambda number: propose(fold_in(key, number)))(numbers)
        for index in range(tries):
            value = select(pending & accepted[index], _entry(values, index), value)
            pending &= ~accepted[index]
        return passes + 1, value, pending

    value, accepted = jax.eval_shape(propose, key)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), value)
    start = (jnp.int32(0), blank, jnp.broadcast_to(needed, accepted.shape))
    _, value, pending = lax.while_loop(
        lambda carry: carry[2].any() & (carry[0] < max_passes), one_pass, start
    )
    return value, pending.any()


def _entry(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
