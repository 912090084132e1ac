"""Summing out the sites that are marked for parallel enumeration.

A site's entries are independent along its plates. So one run of the model with all of them at
one value gives every entry's terms for that value, and the sum is taken entry by entry.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array
from numpyro.primitives import CondIndepStackFrame

from pkjax.numpyro.log_terms import Call, Site, Values, batch_terms

Plates = frozenset[CondIndepStackFrame]


def cannot_sum_out(name: str, reason: str) -> ValueError:
    return ValueError(
        f"PartitionGibbs cannot sum out the enumerated site {name!r}: {reason}. Remove its mark "
        f"infer={{'enumerate': 'parallel'}}, and add the block (DiscreteGibbs(model), [{name!r}])."
    )


class EnumeratedSite(NamedTuple):
    """An enumerated site."""

    name: str
    num_values: int
    plates: Plates


class Factor(NamedTuple):
    """A site whose density depends on enumerated sites."""

    name: str
    variables: frozenset[EnumeratedSite]


class Sums(NamedTuple):
    """The sites to sum out, in the order to do it, and the sites whose terms go into the sums."""

    variables: tuple[EnumeratedSite, ...] = ()
    factors: tuple[Factor, ...] = ()

    def log_terms(
        self, call: Call, sites: dict[str, Site], pinned: Values | None = None
    ) -> dict[str, Array]:
        """The terms that replace the factors', each under the name of the last site summed out.

        A site in `pinned` is summed over its value there and no other.
        """

        def read(site: Site) -> Array:
            terms = batch_terms(site)
            if pinned is None or site["name"] not in pinned:
                return terms
            return jnp.where(site["value"] == pinned[site["name"]], terms, -jnp.inf)

        return self._eliminate(self._tabulate(call, sites, read), jax.nn.logsumexp)

    def checksums(self, call: Call, sites: dict[str, Site]) -> dict[str, Array]:
        """Whole numbers laid out like `log_terms`, which change with any term that goes in.

        The sums themselves would hide a change in a term that another outweighs.
        """

        def read(site: Site) -> Array:
            terms = batch_terms(site).astype(jnp.float32)
            # Zero and NaN each have several spellings.
            return jnp.where(jnp.abs(terms) > 0, lax.bitcast_convert_type(terms, jnp.int32), 0)

        return self._eliminate(self._tabulate(call, sites, read), jnp.sum)

    def _tabulate(
        self, call: Call, sites: dict[str, Site], read: Callable[[Site], Array]
    ) -> dict[Factor, Array]:
        """Each factor's terms, with an axis for every variable and then the axes of the plates."""
        if not self.variables:
            return {}
        names = [variable.name for variable in self.variables]
        others = {
            name: site["value"]
            for name, site in sites.items()
            if name not in names and not site["is_observed"]
        }

        def at(*places: Array) -> list[Array]:
            found = call.sites(others, partial(_value_at, dict(zip(names, places, strict=True))))
            terms = [read(found[factor.name]) for factor in self.factors]
            rank = max(own.ndim for own in terms)
            return [lax.broadcast_to_rank(own, rank) for own in terms]

        over_values: Callable = at
        for variable in reversed(self.variables):
            in_axes = [0 if other == variable else None for other in self.variables]
            out_axes = [0 if variable in factor.variables else None for factor in self.factors]
            over_values = jax.vmap(over_values, in_axes, out_axes)
        tables = over_values(*(jnp.arange(variable.num_values) for variable in self.variables))
        return {
            factor: jnp.expand_dims(
                table, [axis for axis, v in enumerate(self.variables) if v not in factor.variables]
            )
            for factor, table in zip(self.factors, tables, strict=True)
        }

    def _eliminate(self, tables: dict[Factor, Array], total: Callable) -> dict[str, Array]:
        count = len(self.variables)
        for axis, variable in enumerate(self.variables):
            joined = [factor for factor in tables if variable in factor.variables]
            rest = frozenset().union(*(factor.variables for factor in joined)) - {variable}
            for other in rest:
                if not other.plates <= variable.plates:
                    raise cannot_sum_out(other.name, f"its plates cross those of {variable.name!r}")
            kept = {plate.dim for plate in variable.plates}
            within = [dim for dim in range(count - tables[joined[0]].ndim, 0) if dim not in kept]
            parts = (tables.pop(factor).sum(within, keepdims=True) for factor in joined)
            summed = total(reduce(jnp.add, parts), axis, keepdims=True)
            tables[Factor(variable.name, rest)] = summed
        return {factor.name: table.reshape(table.shape[count:]) for factor, table in tables.items()}


def _value_at(places: dict[str, Array], site: Site) -> Array | None:
    if site["name"] not in places:
        return None
    law = site["fn"]
    values = jnp.ravel(law.enumerate_support(expand=False))
    return jnp.broadcast_to(values[places[site["name"]]], law.shape())
