"""Running a user's NumPyro model at given values, and reading its log density term by term."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import Independent

Values = dict[str, Any]  # by the sites' names
Site = dict[str, Any]  # NumPyro's record of one statement


class Call(NamedTuple):
    """A model with its arguments."""

    model: Callable
    args: tuple
    kwargs: dict[str, Any]
    seed: Any = 0  # for the sites that get no value, which no term that is used may depend on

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

        model = handlers.substitute(handlers.seed(self.model, self.seed), substitute_fn=value_of)
        trace = handlers.trace(model).get_trace(*self.args, **self.kwargs)
        return {name: site for name, site in trace.items() if site["type"] == "sample"}


def log_terms(site: Site) -> Array:
    """A site's log density, with as little summed as its distribution allows."""
    law = site["fn"]
    while isinstance(law, Independent):
        law = law.base_dist
    terms = jnp.asarray(law.log_prob(site["value"]))
    if site["scale"] is None:
        return terms
    # A scale lines up with the site's batch axes, which the opened event axes now follow.
    opened = site["fn"].event_dim - law.event_dim
    return terms * jnp.expand_dims(jnp.asarray(site["scale"]), range(-opened, 0))


def batch_terms(site: Site) -> Array:
    """A site's log density with its event axes summed, so that its plates' axes come last."""
    terms = jnp.asarray(site["fn"].log_prob(site["value"]))
    return terms if site["scale"] is None else terms * site["scale"]


def along(flags: Any, axis: Any, ndim: int) -> Any:
    """A vector shaped to broadcast along one axis of an array with `ndim` axes."""
    return flags.reshape((-1,) + (1,) * (ndim - axis - 1))
