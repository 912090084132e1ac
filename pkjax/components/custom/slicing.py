"""A move for every slot's parameters at once, when nothing is known of them but a density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from pkjax.components.groups import slot_sums
from pkjax.random.basic import fold_in
from pkjax.random.slice import slice_step

Free = dict[str, Float[Array, "slots ..."]]  # unconstrained values

# Times the typical gap between two draws from the base. A step too wide by a factor of two costs
# one more try; one too narrow costs a try for each width.
_WIDTH = 4.0
_IMPOSSIBLE = -(2.0**100)  # stands for log 0 in a sum


def slice_slots(
    key: PRNGKeyArray,
    log_density: Callable[[Free], Float[Array, " slots"]],
    current: Free,
    fresh: Free,
    occupied: Bool[Array, " slots"],
) -> tuple[Free, Bool[Array, " slots"], Bool[Array, ""]]:
    """One slice step along each coordinate: the values, the slots that took it, and `exhausted`.

    `fresh` holds new draws from the base, whose spread sets the steps' widths. They do not depend
    on the chain's past, so nothing adapts. The caller should put them in the other slots: the
    empty ones, and any that starts at density zero.
    """
    start, unpack = _pack(current)
    # A value that rounded to the edge of its support comes back from as near as can be told.
    edge = -jnp.log(jnp.finfo(start.dtype).tiny)
    start = jnp.nan_to_num(start, posinf=edge, neginf=-edge)
    active = occupied & jnp.isfinite(log_density(unpack(start)))
    widths = _widths(_pack(fresh)[0])
    coordinates = jnp.arange(len(start), dtype=jnp.int32)

    def step(values: Array, j: Array) -> tuple[Array, Array]:
        def along_j(point: Array) -> Array:
            density = log_density(unpack(jnp.where(coordinates[:, None] == j, point, values)))
            # An idle slot gets a slice as wide as one step, so that it never holds up the rest.
            return jnp.where(active, density, -(((point - values[j]) / widths[j]) ** 2) * 4)

        point, exhausted = slice_step(fold_in(key, j), along_j, values[j], widths[j])
        return values.at[j].set(point), exhausted

    values, exhausted = lax.scan(step, jnp.where(active, start, 0), coordinates)
    return unpack(values), active, exhausted.any()


def slot_log_likelihoods(
    terms: Float[Array, " rows"], labels: Int[Array, " rows"], num_slots: int
) -> Float[Array, " slots"]:
    """The sum of each slot's rows' terms, or -inf if one of them is not finite.

    Accelerators sum by a matrix product, in which one infinite term would make every slot's NaN.
    """
    finite = jnp.where(jnp.isfinite(terms), terms, _IMPOSSIBLE)
    totals = slot_sums(finite[:, None], labels, num_slots)[:, 0]
    return jnp.where(totals > _IMPOSSIBLE / 2, totals, -jnp.inf)


def slot_totals(terms: Any, axis: int = 0) -> Shaped[Array, " slots"]:
    """The sum over every axis but the slots'."""
    return jnp.sum(terms, tuple(other for other in range(jnp.ndim(terms)) if other != axis))


def _pack(free: Free) -> tuple[Float[Array, "coordinates slots"], Callable[[Array], Free]]:
    leaves, structure = jax.tree.flatten(free)
    rows = [leaf.reshape(len(leaf), -1).T for leaf in leaves]

    def unpack(packed: Array) -> Free:
        parts = lax.split(packed, [len(part) for part in rows])
        pairs = zip(parts, leaves, strict=True)
        return jax.tree.unflatten(structure, [part.T.reshape(leaf.shape) for part, leaf in pairs])

    return jnp.concatenate(rows), unpack


def _widths(draws: Float[Array, "coordinates slots"]) -> Float[Array, " coordinates"]:
    """A geometric mean of gaps, which heavy tails do not upset."""
    log_gaps = jnp.log(jnp.abs(draws - jnp.roll(draws, 1, axis=1)))
    usable = jnp.isfinite(log_gaps)
    count = jnp.maximum(usable.sum(1), 1).astype(draws.dtype)
    return _WIDTH * jnp.exp(jnp.where(usable, log_gaps, 0).sum(1) / count)
