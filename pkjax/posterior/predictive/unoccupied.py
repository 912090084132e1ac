"""The clusters that no row has joined, drawn for a band. A mean needs only their total weight.

A run stores the surplus whole. So the weights are drawn again given each draw's clusters, now with
the surplus broken into atoms. What is left after the last atom enters by its mean.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pkjax._backend.arrays import cast
from pkjax._backend.unrolling import cumsum
from pkjax.components.base import Component, Params
from pkjax.posterior.draws import Draws
from pkjax.priors.base import Prior
from pkjax.random.basic import fold_in, split

_ATOMS = 256
_AT_ONCE = 32
_NEGLIGIBLE = 1e-12  # of the surplus


def with_unoccupied(
    prior: Prior,
    draws: Draws,
    counts: Int[np.ndarray, "chain stored slots"],
    unknowns: dict[str, np.ndarray],
) -> Draws:
    """The draws with their `unoccupied` shares. `prior` has partitioned things into `counts`."""
    try:
        prior.weight_law()
    except ValueError:  # a prior of the user's own need not say how its surplus breaks
        return draws
    dtype, (*lead, slots) = draws.weights.dtype, counts.shape
    counts = np.pad(counts.reshape(-1, slots), [(0, 0), (0, max(_ATOMS - slots, 0))])
    values = {name: unknowns[name][:, draws.index].ravel() for name in prior.hyperpriors}
    with jax.enable_x64(dtype == np.float64):
        made = _draw_weights(cast(prior, dtype), counts.astype(np.int32), cast(values, dtype))
    weights, surplus, shares = (np.asarray(a).reshape(*lead, *a.shape[1:]) for a in made)
    return draws._replace(weights=weights[..., :slots], surplus=surplus, unoccupied=shares)


@jax.jit
def _draw_weights(prior: Prior, counts: Array, values: dict[str, Array]) -> tuple:
    def one(draw: tuple) -> tuple:
        number, counts, values = draw
        own = prior.bind(values).with_arrays()
        latent_key, key = split(fold_in(jax.random.key(0), number))
        n = counts.sum().astype(own.dtype)
        latent = own.draw_latent(latent_key, counts, n)[0]  # type: ignore[arg-type]
        weights = own.weight_law().draw(key, latent, counts, n)
        logits = jnp.nan_to_num(weights.sticks[:_ATOMS], nan=jnp.inf, posinf=jnp.inf)
        log_left = jnp.pad(cumsum(jax.nn.log_sigmoid(-logits)), (1, 0))
        shares = jnp.exp(log_left + jnp.pad(jax.nn.log_sigmoid(logits), (0, 1)))
        occupied = jnp.where(counts > 0, jnp.exp(weights.log_occupied), 0)
        return occupied, jnp.exp(weights.surplus.log_weight), shares

    return lax.map(one, (jnp.arange(len(counts)), counts, values), batch_size=64)


def over_unoccupied(
    add: Callable[[Any, Params, Float[Array, " atoms"], Array], Array],
    nothing: Float[Array, " points"],
    component: Component,
    x: Array,
    draws: tuple[Int[Array, " draws"], Float[Array, "draws atoms+1"], dict[str, Any]],
) -> Float[Array, "draws points"]:
    """A sum over each draw's unoccupied atoms, by `add(component, params, shares, total)`.

    `draws` are their numbers, their shares and the base's unknowns. A number fixes the atoms.
    """

    def one(draw: tuple) -> Array:
        number, shares, unknowns = draw
        bound, shares = component.bind(unknowns), shares[:-1].reshape(-1, _AT_ONCE)
        key = fold_in(jax.random.key(1), number)

        def add_some(turn: Array, total: Array) -> Array:
            params = bound.draw_base(fold_in(key, turn), _AT_ONCE, x)
            return add(bound, params, shares[turn], total)

        turns = jnp.where(shares.sum(1) > _NEGLIGIBLE, jnp.arange(1, len(shares) + 1), 0).max()
        return lax.fori_loop(0, turns, add_some, nothing)

    return lax.map(one, draws)
