"""The hybrid sampler's sweep of the labels, for likelihoods that come as a table."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import cast
from pkjax.components.base import Component, Params, Rows
from pkjax.components.groups import count_labels
from pkjax.kernels.assignment.hybrid import assign
from pkjax.kernels.moves import draw_masses
from pkjax.kernels.state import State
from pkjax.model import Mixture
from pkjax.numpyro.alarms import Flag
from pkjax.priors.base import Prior
from pkjax.random.basic import fold_in, split

Labels = Int[Array, " rows"]


class _Tabulated(Component):
    """A component whose data are row numbers, and whose slots hold each row's log likelihood."""

    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        return params["table"].at[:, x.astype(jnp.int32)].get(mode="promise_in_bounds").T

    def _left_to_the_model(self, *arguments: Any) -> NoReturn:
        raise TypeError("The parameters and the data belong to the NumPyro model.")

    draw_base = update_params = draw_rows = _left_to_the_model  # type: ignore[assignment]


def reassign(
    key: PRNGKeyArray, prior: Prior, table: Float[Array, "rows slots"], labels: Labels, sweeps: int
) -> tuple[Labels, Flag, Flag]:
    """The labels after some sweeps, whether one filled the slots, and `exhausted`."""
    n, capacity = table.shape
    if n > 2 / jnp.finfo(table.dtype).eps:
        raise ValueError(f"{table.dtype} cannot number {n} rows. Call numpyro.enable_x64() first.")
    latent_key, sweep_key = split(key)
    model = Mixture(jax.tree.map(jnp.asarray, cast(prior, table.dtype)), _Tabulated())
    counts = count_labels(labels, capacity)
    # Other blocks move the hyperparameters with the latent integrated out. A latent kept from the
    # last sweep would then have the wrong law, which no single step would mend.
    latent, exhausted = model.prior.draw_latent(latent_key, counts, n)
    params, rows = {"table": table.T}, jnp.arange(n, dtype=table.dtype)
    state = State(labels, counts, params, jnp.zeros(capacity, table.dtype), None, latent, {})

    def sweep(done: Array, carry: tuple) -> tuple:
        state, overflow, exhausted = carry
        mass_key, assign_key = split(fold_in(sweep_key, done))
        state, of_masses = draw_masses(mass_key, state, model, rows)
        state, of_assigns = assign(assign_key, state, model, rows)
        return state, overflow | of_assigns["overflow"], exhausted | of_masses["exhausted"]

    start = (state, jnp.array(False), exhausted)
    state, overflow, exhausted = lax.fori_loop(jnp.int32(0), jnp.int32(sweeps), sweep, start)
    return state.labels, overflow, exhausted
