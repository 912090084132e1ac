"""Rows grouped by slot, and sums over each group."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int, Integer

from pkjax._backend.arrays import EXACT, Tree, sum_over_rows, unfused, with_chains
from pkjax._backend.platforms import by_platform

SUM_BLOCK = 2048
_MOST_CELLS_POOLED = 512


class Groups(NamedTuple):
    """The rows of the data, with the slot to which each belongs.

    Attributes:
        x: the encoded rows.
        labels: the slot of each row.
        num_slots: the number of slots.
        weights: how many times each row counts. By default once.
        counts: the rows in each slot, which spares a sum where the caller has them.
    """

    x: Float[Array, "rows *event"]
    labels: Int[Array, " rows"]
    num_slots: int
    weights: Float[Array, " rows"] | None = None
    counts: Int[Array, " slots"] | None = None

    def sum(
        self, term: Callable[[Float[Array, "block *event"], Int[Array, " block"]], Array]
    ) -> Float[Array, "slots ..."]:
        """Each slot's sum of a term over its rows.

        Args:
            term: a function from some rows and their labels to an array that leads with those rows.

        Returns:
            An array with the slots on the first axis.
        """

        def block_sum(rows: tuple, fresh: Bool[Array, " block"]) -> Array:
            x, labels, weights = rows
            values = term(x, labels)
            share = fresh.astype(values.dtype) if weights is None else jnp.where(fresh, weights, 0)
            share = jnp.expand_dims(share, range(1, values.ndim))
            return slot_sums(values * share, labels, self.num_slots)

        rows = self.x, self.labels, self.weights
        return sum_over_rows(block_sum, rows, self._block, self.num_slots)

    @property
    def _block(self) -> int:
        return SUM_BLOCK


class _Pooled(Groups):
    """Many chains' short data. No slot has more rows than one chain has, so they are one block."""

    @property
    def _block(self) -> int:
        return len(self.labels)


def pooled(per_slot: Callable[[Groups], Tree], groups: Groups) -> Tree:
    """`per_slot(groups)`, for a function that treats the slots alike and closes over no tracer.

    Under `vmap` a CPU takes all the chains' slots as one set, and their rows in turn. No sum then
    waits for the last row's, which halves the time and changes no result.
    """
    slots = groups.num_slots

    @custom_vmap
    def run(own: Groups) -> Tree:
        return per_slot(own._replace(num_slots=slots))

    @run.def_vmap
    def run_all(size: int, batched: list, own: Groups) -> tuple[Tree, Any]:
        x, labels, _, weights, counts = with_chains(size, batched[0], own)
        first = slots * jnp.arange(size, dtype=labels.dtype)[:, None]
        labels = jnp.where(labels < slots, first + labels, size * slots).astype(jnp.uint32)
        x, labels, weights = jax.tree.map(
            lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), (x, labels, weights)
        )
        labels = unfused(lambda: labels)
        counts = None if counts is None else counts.ravel()
        found = per_slot(_Pooled(x, labels, size * slots, weights, counts))
        found = jax.tree.map(lambda a: a.reshape(size, slots, *a.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    if groups.x.size > _MOST_CELLS_POOLED:
        return per_slot(groups)
    arrays = groups._replace(num_slots=None)  # type: ignore[arg-type]
    return by_platform(cpu=lambda: run(arrays), default=lambda: per_slot(groups))


def slot_sums(
    values: Float[Array, "rows *terms"], labels: Integer[Array, " rows"], num_slots: int
) -> Float[Array, "slots *terms"]:
    """Sums by label. Accelerators scatter slowly or in no fixed order, so they multiply."""

    def by_product(values: Array, labels: Array) -> Array:
        members = jax.nn.one_hot(labels, num_slots, dtype=values.dtype)
        return jnp.tensordot(members, values, (0, 0), precision=EXACT)

    def by_scatter(values: Array, labels: Array) -> Array:
        return jax.ops.segment_sum(values, labels, num_slots)

    if num_slots == 1:  # several times faster on a CPU than a scatter or a plain sum
        return jnp.tensordot(jnp.ones((1, len(values)), values.dtype), values, 1, precision=EXACT)
    return by_platform(values, labels, cpu=by_scatter, default=by_product)


def count_labels(labels: Int[Array, " rows"], num_slots: int) -> Int[Array, " slots"]:
    """The number of rows in each slot."""
    return by_label("sum", jnp.ones(len(labels), jnp.int32), labels, num_slots, 0)


def by_label(
    how: Literal["sum", "min", "max"],
    values: Int[Array, " rows"],
    labels: Int[Array, " rows"],
    num_slots: int,
    start: int,
) -> Int[Array, " slots"]:
    """Each slot's whole numbers, reduced from `start`. A TPU would scatter them one at a time."""

    def by_scatter() -> Array:
        slots = jnp.full(num_slots, start, values.dtype).at[labels]
        return getattr(slots, "add" if how == "sum" else how)(values)

    def by_comparison() -> Array:
        members = labels == jnp.arange(num_slots, dtype=jnp.int32)[:, None]
        terms = jnp.where(members, values, start)
        join = {"sum": lax.add, "min": lax.min, "max": lax.max}[how]
        return lax.reduce(terms, np.array(start, values.dtype), join, [1])

    return by_platform(cpu=by_scatter, default=by_comparison)
