"""Running a user's NumPyro model at given values, and reading its log density term by term."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import Independent

Values = dict[str, Any]  # by the sites' names
Site = dict[str, Any]  # NumPyro's record of one statement


class Call(NamedTuple):
    """A model with its arguments."""

    model: Callable
    args: tuple
    kwargs: dict[str, Any]

    def sites(self, values: Values, choose: Callable[[Site], Any] | None = None) -> dict[str, Site]:
        """The sample sites, in order. One not in `values` takes `choose(site)`, unless None."""

        def value_of(site: Site) -> Any:
            if site["type"] != "sample":
                return None
            return (
                values.get(site["name"])
                if choose is None or site["name"] in values
                else choose(site)
            )

        model = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=value_of)
        trace = handlers.trace(model).get_trace(*self.args, **self.kwargs)
        return {name: site for name, site in trace.items() if site["type"] == "sample"}


def log_terms(site: Site) -> Array:
    """A site's log density, with as little summed as its distribution allows."""
    law = site["fn"]
    while isinstance(law, Independent):
        law = law.base_dist
    terms = jnp.asarray(law.log_prob(site["value"]))
    return terms if site["scale"] is None else terms * site["scale"]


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
        rows: the sites whose density depends on the labels.
        slot_axes: each per-slot site that the block owns, with the axis of its slots.
    """

    labels: str = eqx.field(static=True)
    size: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    rows: dict[str, RowTerms]
    slot_axes: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def log_likelihood(self, sites: dict[str, Site]) -> Float[Array, " rows+1"]:
        """Each row's log likelihood, and last the terms that belong to no row."""
        parts = [own.by_row(log_terms(sites[name]), self.size) for name, own in self.rows.items()]
        total = sum(parts[1:], parts[0]) if parts else jnp.zeros(self.size + 1)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


def along(flags: Any, axis: Any, ndim: int) -> Any:
    """A vector shaped to broadcast along one axis of an array with `ndim` axes."""
    return flags.reshape((-1,) + (1,) * (ndim - axis - 1))
