"""Small array tools that every layer shares."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int, Shaped

from pkjax._backend.forks import refuse_if_forked
from pkjax._backend.platforms import by_platform, chosen_shape

Tree = TypeVar("Tree")

# Accelerators round matrix products coarsely unless told otherwise.
EXACT = lax.Precision.HIGHEST
# From this many terms on, a CPU's compiler hands a reduction to a library.
LONG_REDUCTION = 4096


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with every real leaf in `dtype`. Host values stay on the host."""
    refuse_if_forked()  # every model passes here on its way to a device

    def leaf(value: Any) -> Any:
        if isinstance(value, jax.Array):
            return value.astype(dtype) if jnp.issubdtype(value.dtype, jnp.floating) else value
        value = np.asarray(value)
        return value.astype(dtype) if value.dtype.kind == "f" else value

    return jax.tree.map(leaf, tree)


@contextmanager
def full_precision() -> Iterator[None]:
    """Matrix products that name no precision, as in a user's density, get the `EXACT` one."""
    with jax.default_matmul_precision("highest"):
        yield


def narrowest_int(most: int) -> np.dtype:
    """The narrowest signed type that holds `most`."""
    return np.min_scalar_type(-most - 1)


def select(flag: Bool[Array, "*lead"], new: Tree, old: Tree) -> Tree:
    """`new` where `flag` holds and `old` elsewhere, along the leaves' leading axes."""

    def leaf(a: Array, b: Array) -> Array:
        return jnp.where(jnp.reshape(flag, flag.shape + (1,) * (jnp.ndim(a) - flag.ndim)), a, b)

    return jax.tree.map(leaf, new, old)


def entry(table: Shaped[Array, "slots ..."], slot: Int[Array, "*rows"]) -> Shaped[Array, "*rows"]:
    """Each row's entry of `table`, or of the row's own column if the table has columns."""
    slot = slot.astype(jnp.uint32)  # spares the test for an index from the end
    if table.ndim == 1:
        return table.at[slot].get(mode="promise_in_bounds")
    return jnp.take_along_axis(table, slot[None], 0, mode="promise_in_bounds")[0]


def unfused(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, which a CPU's compiler may not fuse with the code that uses its result.

    A barrier alone is dropped before fusion, so here it hides the test of a branch always taken.
    """
    compute = jax.jit(compute)  # traced once

    def never() -> Tree:
        return zeros_like(jax.eval_shape(compute))

    def in_a_branch() -> Tree:
        return lax.cond(lax.optimization_barrier(np.True_), compute, never)

    if chosen_shape() == "cpu":  # which traces less
        return in_a_branch()
    return lax.platform_dependent(cpu=in_a_branch, default=compute)


def entrywise(function: Callable[..., Array], *arrays: Array) -> Array:
    """A dear function of each entry, which a CPU gets flat, as its vectors span the last axis only.

    Along a short last axis it would take one entry at a time, and compile the function for each.
    """
    shape = jnp.broadcast_shapes(*map(jnp.shape, arrays))

    def flat() -> Array:
        entries = unfused(lambda: [jnp.broadcast_to(a, shape).ravel() for a in arrays])
        return unfused(lambda: function(*entries)).reshape(shape)

    usual = partial(function, *arrays)
    return by_platform(cpu=flat, default=usual) if len(shape) > 1 else usual()


def join(*trees: Tree) -> Tree:
    """The slots of several sets of parameters or statistics, end to end."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def with_chains(size: int, batched: Any, tree: Tree) -> Tree:
    """A batching rule's arguments, with the chains' axis given to those that lack it."""

    def leaf(flag: bool, a: Array) -> Array:
        return a if flag else jnp.broadcast_to(a, (size, *jnp.shape(a)))

    return jax.tree.map(leaf, batched, tree)


def zeros_like(shapes: Tree, *lead: int) -> Tree:
    """Zeros for each leaf's shape and dtype, behind any `lead` axes."""
    return jax.tree.map(lambda a: jnp.zeros((*lead, *a.shape), a.dtype), shapes)


def sum_in_line(terms: Shaped[Array, "terms *rest"]) -> Shaped[Array, "*rest"]:
    """The sum over the first axis, by a loop where it would otherwise call a library."""
    if terms.size < LONG_REDUCTION:
        return terms.sum(0, dtype=terms.dtype)
    return lax.scan(lambda total, term: (total + term, None), jnp.zeros_like(terms[0]), terms)[0]


def in_blocks(rows: Array, longest: int, fill: str = "edge") -> Array:
    """Rows cut into equal blocks of at most `longest`. `fill` is `jnp.pad`'s mode for the last."""
    count = -(-len(rows) // longest)
    size = -(-len(rows) // count)
    padding = [(0, count * size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding, fill).reshape(count, size, *rows.shape[1:])


def accelerator_rows(columns: int, slots: int = 1) -> int:
    """How many rows an accelerator takes at once. It pays for each step, so as many as fit."""
    return min(max(2**21 // max(columns, slots // 4), 2**11), 2**18)


def sum_over_rows(
    term: Callable[[Any, Bool[Array, " block"]], Tree], rows: Any, block: int, slots: int = 1
) -> Tree:
    """The sum of `term(some_rows, fresh)` over blocks of the arrays in `rows`, for so many `slots`.

    `fresh` is false for a row that only fills a block. Blocks bound the memory, and the rounding
    error of long float32 sums.
    """
    first = jax.tree.leaves(rows)[0]
    if len(first) <= block:
        return term(rows, jnp.ones(len(first), bool))
    at_once = max(1, accelerator_rows(first[0].size, slots) // block)
    return by_platform(
        rows,
        cpu=partial(_sum_blocks, term, block),
        default=partial(_sum_many_blocks, term, block, at_once),
    )


def _sum_many_blocks(
    term: Callable[[Any, Array], Tree], block: int, at_once: int, rows: Any
) -> Tree:
    def cut(fill: str, a: Array) -> Array:
        return in_blocks(in_blocks(a, block, fill), at_once, fill)

    @jax.jit  # traced once, for its shapes and for the loop
    def summed(some: tuple) -> Tree:
        return jax.tree.map(lambda a: a.sum(0, dtype=a.dtype), jax.vmap(term)(*some))

    fresh = cut("constant", jnp.ones(len(jax.tree.leaves(rows)[0]), bool))
    return _sum_in_turn(summed, (jax.tree.map(partial(cut, "edge"), rows), fresh))


def _sum_blocks(term: Callable[[Any, Array], Tree], block: int, rows: Any) -> Tree:
    size = len(jax.tree.leaves(rows)[0])

    @jax.jit  # traced once, for its shapes and for the loop
    def one(start: Shaped[Array, ""]) -> Tree:
        first = jnp.minimum(start, size - block)

        def cut() -> tuple:
            some = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, block), rows)
            return some, first + jnp.arange(block, dtype=jnp.int32) >= start

        # Code that is fused with a moving slice is not vectorised.
        return term(*unfused(cut))

    return _sum_in_turn(one, jnp.arange(0, size, block, dtype=jnp.int32))


def _sum_in_turn(term: Callable[[Any], Tree], each: Any) -> Tree:
    def add(sums: Tree, one: Any) -> tuple[Tree, None]:
        return jax.tree.map(jnp.add, sums, term(one)), None

    zero = zeros_like(jax.eval_shape(term, jax.tree.map(lambda a: a[0], each)))
    return lax.scan(add, zero, each)[0]
