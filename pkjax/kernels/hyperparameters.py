"""The move of unknown hyperparameters."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax.components.base import Rows
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture
from pkjax.priors.base import Exhausted, Prior, Scalar
from pkjax.priors.hyperpriors import from_line, to_line
from pkjax.priors.walk import walk
from pkjax.random.basic import split
from pkjax.random.slice import slice_step

Points = Float[Array, " unknowns"]  # each on the real line

_WIDTH = 2.0  # on a log or logit scale
_REACHES = (7, 3)  # on that scale, for one cluster


def update_hyperparameters(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Move each unknown given the partition, with the masses integrated out and left stale.

    With nothing unknown it adds nothing to the program.
    """
    prior, counts, n = model.prior, state.counts, len(x)
    if not prior.hyperpriors:
        return state, {}
    if prior.latent_pins_hyperparameters:
        move_key, latent_key = split(key)
        reaches = jnp.array(_REACHES, x.dtype) / jnp.sqrt(state.num_clusters.astype(x.dtype))
        step = partial(walk, reaches=reaches)
        values, lost = _move(move_key, prior, lambda p: p.log_relative_eppf(counts, n), step)
        latent, exhausted = prior.bind(values).draw_latent(latent_key, counts, n)
        return state._replace(hyperparameters=values, latent=latent), {
            "exhausted": lost | exhausted
        }
    step = partial(slice_step, width=_WIDTH)
    values, exhausted = _move(
        key, prior, lambda p: p.log_relative_joint(state.latent, counts, n), step
    )
    return state._replace(hyperparameters=values), {"exhausted": exhausted}


def _move(
    key: PRNGKeyArray, prior: Prior, log_likelihood: Callable[[Prior], Scalar], step: Callable
) -> tuple[dict[str, Scalar], Exhausted]:
    """A `step` of each unknown in turn, in one loop so that the density is compiled once."""
    laws = dict(sorted(prior.hyperpriors.items()))

    def on_supports(points: Points) -> tuple[dict[str, Scalar], Scalar]:
        values, log_prior = {}, jnp.zeros((), points.dtype)
        for (name, law), point in zip(laws.items(), points, strict=True):
            values[name], log_density = from_line(law, point)
            log_prior += log_density
        return values, log_prior

    def along(points: Points, plan: tuple[PRNGKeyArray, Array]) -> tuple[Points, Exhausted]:
        key, index = plan

        def placed(point: Scalar) -> Points:
            return jnp.where(jnp.arange(len(points)) == index, point, points)

        def log_density(point: Scalar) -> Scalar:
            values, log_prior = on_supports(placed(point))
            total = log_prior + log_likelihood(prior.bind(values))
            return jnp.where(jnp.isfinite(total), total, -jnp.inf)

        point, exhausted = step(key, log_density, points[index])
        return placed(point), exhausted

    points = jnp.stack([to_line(law, getattr(prior, name)) for name, law in laws.items()])
    points, exhausted = lax.scan(along, points, (split(key, len(laws)), jnp.arange(len(laws))))
    return on_supports(points)[0], exhausted.any()
