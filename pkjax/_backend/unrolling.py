"""Short loops, sums and scatters, which an accelerator writes out so that they share launches."""

from collections.abc import Callable
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from pkjax._backend.arrays import Tree, select
from pkjax._backend.platforms import by_platform

_MOST_TERMS = 96
_MOST_TURNS = 32


def short_scan(step: Callable, start: Any, each: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`."""
    turns = len(jax.tree.leaves(each)[0])

    def unrolled(carry: Any, each: Any) -> tuple[Any, Any]:
        order, made = slice(None, None, -1 if reverse else 1), []
        for turn in range(turns)[order]:
            carry, one = step(carry, jax.tree.map(itemgetter(turn), each))
            made.append(one)
        return carry, jax.tree.map(lambda *ones: jnp.stack(ones), *made[order])

    looped = partial(lax.scan, step, start, each, reverse=reverse)
    is_short = turns <= _MOST_TURNS
    return by_platform(cpu=looped, default=partial(unrolled, start, each)) if is_short else looped()


def short_sum(terms: Array, axis: int) -> Array:
    """`terms.sum(axis)`."""

    def written_out() -> Array:
        return reduce(lax.add, jnp.unstack(terms, axis=axis))

    usual = partial(terms.sum, axis, terms.dtype)
    is_short = 0 < terms.shape[axis] <= _MOST_TERMS
    return by_platform(cpu=usual, default=written_out) if is_short else usual()


def short_map(function: Callable[..., Array], *arrays: Any) -> Array:
    """`function(*arrays)`, where it treats each entry of the first axis by itself."""

    def written_out() -> Array:
        return jnp.stack([*map(function, *map(jnp.unstack, arrays))])

    usual = partial(function, *arrays)
    is_short = len(arrays[0]) <= _MOST_TERMS
    return by_platform(cpu=usual, default=written_out) if is_short else usual()


def cumsum(terms: Array, axis: int = 0, dtype: Any = None) -> Array:
    """`jnp.cumsum`, which XLA 0.12 fails to compile for a GPU at some lengths."""
    terms = jnp.moveaxis(jnp.asarray(terms, dtype), axis, 0)
    usual = partial(jnp.cumsum, terms, 0, dtype)
    sums = by_platform(
        cpu=usual, default=lambda: running_sum(terms.astype(jax.eval_shape(usual).dtype))
    )
    return jnp.moveaxis(sums, 0, axis)


def running_sum(terms: Array) -> Array:
    """The sums so far along the first axis, by doubling, which also suits `fused_loop`."""
    for power in range((len(terms) - 1).bit_length()):
        terms += jnp.pad(terms[: -(2**power)], [(2**power, 0)] + [(0, 0)] * (terms.ndim - 1))
    return terms


def put(table: Tree, slots: Int[Array, " few"], entries: Tree) -> Tree:
    """`table.at[slots].set(entries)` for each leaf."""

    places = jnp.arange(len(jax.tree.leaves(table)[0]), dtype=slots.dtype)

    def by_scatter() -> Tree:
        return jax.tree.map(lambda old, new: old.at[slots].set(new), table, entries)

    def by_comparison(old: Array, new: Array) -> Array:
        for turn in range(len(slots)):
            old = select(places == slots[turn], new[turn, None], old)
        return old

    return by_platform(cpu=by_scatter, default=partial(jax.tree.map, by_comparison, table, entries))
