"""How a model uses its labels, and the table of likelihoods that follows from it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pkjax.numpyro.alarms import Flag
from pkjax.numpyro.log_terms import Call, Site, Values, log_terms
from pkjax.numpyro.summing import Sums


class RowTerms(eqx.Module):
    """Which row's label each term of one site depends on.

    Either the terms have an `axis` that runs over the rows, or `owners` holds each term's row,
    as when a row is a group of observations. A term of no row has the owner n.
    """

    axis: int | None = eqx.field(static=True)
    owners: Any = None  # one whole number for each term

    def by_row(self, terms: Array, n: int) -> Float[Array, " rows+1"]:
        if self.axis is None:
            return jax.ops.segment_sum(terms.ravel(), self.owners, n + 1)
        return jnp.pad(jnp.moveaxis(terms, self.axis, 0).reshape(n, -1).sum(1), (0, 1))


class Layout(eqx.Module):
    """How a model uses its labels.

    Attributes:
        labels: the name of the `Partition` site.
        size, capacity: its rows and slots.
        rows: the sites whose density depends on the labels, once the enumerated are summed out.
        sums: the enumerated sites that bear on the block.
        slot_axes: each per-slot site that the block owns, with the axis of its slots.
    """

    labels: str = eqx.field(static=True)
    size: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    rows: dict[str, RowTerms]
    sums: Sums = eqx.field(static=True)
    slot_axes: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def log_likelihood(
        self, call: Call, sites: dict[str, Site], pinned: Values | None = None
    ) -> Float[Array, " rows+1"]:
        """Each row's log likelihood, and last the terms that belong to no row."""
        summed = self.sums.log_terms(call, sites, pinned)
        parts = [
            own.by_row(summed[name] if name in summed else log_terms(sites[name]), self.size)
            for name, own in self.rows.items()
        ]
        total = sum(parts[1:], parts[0]) if parts else jnp.zeros(self.size + 1)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


def log_likelihoods(
    call: Call, layout: Layout, z: Values, pinned: Values | None = None
) -> tuple[Float[Array, "rows slots"], Flag]:
    """Each row's log likelihood in each slot, and whether the model contradicts that table.

    Column k comes from putting every row in slot k. That is right only for independent rows,
    which were checked at a few values; the present labels check them at the chain's own.
    An enumerated site is summed out, unless `pinned` holds a value for it.
    """
    labels = z[layout.labels]
    slots = jnp.arange(layout.capacity, dtype=jnp.int32)
    trials = jnp.concatenate(
        [jnp.broadcast_to(slots[:, None], (len(slots), len(labels))), labels[None]]
    )

    def read(trial: Array) -> Array:
        return layout.log_likelihood(call, call.sites(z | {layout.labels: trial}), pinned)

    terms = jax.vmap(read)(trials)
    table, actual = terms[:-1], terms[-1]
    expected = jnp.take_along_axis(table, jnp.pad(labels, (0, 1))[None], 0)[0]
    return table[:, :-1].T, ~jnp.isclose(expected, actual, rtol=1e-3, atol=1e-3).all()
