"""Draws packed into few arrays, since an accelerator pays a launch for each that it writes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped


class Tape(NamedTuple):
    """A chunk's draws of a pytree whose leaves lead with the chains.

    Attributes:
        words: for each size of number, the bits of all such leaves side by side.
    """

    words: dict[int, Shaped[Array, "draws chains words"]]

    @classmethod
    def blank(cls, shapes: Any, length: int) -> "Tape":
        one = jax.eval_shape(_packed, shapes)
        return cls({size: jnp.zeros((length, *a.shape), a.dtype) for size, a in one.items()})

    def with_draw(self, draw: Any, at: Int[Array, ""]) -> "Tape":
        def put(words: Array, own: Array) -> Array:
            return lax.dynamic_update_index_in_dim(words, own, at.astype(jnp.uint32), 0)

        return Tape(jax.tree.map(put, self.words, _packed(draw)))

    def unpacked(self, shapes: Any) -> Any:
        """The leaves, each leading with (draw, chain)."""
        taken = dict.fromkeys(self.words, 0)

        def leaf(like: Any) -> Array:
            size, first = like.dtype.itemsize, taken[like.dtype.itemsize]
            taken[size] += math.prod(like.shape[1:])
            own = self.words[size][..., first : taken[size]].reshape(-1, *like.shape)
            return own.view(like.dtype)

        return jax.tree.map(leaf, shapes)


def _packed(draw: Any) -> dict[int, Shaped[Array, "chains words"]]:
    parts: dict[int, list[Array]] = {}
    for leaf in jax.tree.leaves(draw):
        size = leaf.dtype.itemsize
        parts.setdefault(size, []).append(leaf.view(np.dtype(f"i{size}")).reshape(len(leaf), -1))
    return {size: jnp.concatenate(own, 1) for size, own in parts.items()}
