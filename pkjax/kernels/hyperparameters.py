"""The move of unknown hyperparameters."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from pkjax.components.base import Rows
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture
from pkjax.priors.base import Exhausted, Prior, Scalar
from pkjax.priors.hyperpriors import bounds, from_line, to_line
from pkjax.random.basic import fold_in
from pkjax.random.slice import slice_step

_WIDTH = 2.0  # on a log or logit scale


def update_hyperparameters(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Slice sample each unknown, given the partition and the latent.

    The masses are integrated out, which leaves them stale. With nothing unknown it adds nothing
    to the program.
    """
    report: Report = {}
    for index, name in enumerate(sorted(model.prior.hyperpriors)):
        value, exhausted = _update(fold_in(key, index), name, state, model.prior, len(x))
        state = state._replace(hyperparameters=state.hyperparameters | {name: value})
        report["exhausted"] = report.get("exhausted", False) | exhausted
    return state, report


def _update(
    key: PRNGKeyArray, name: str, state: State, prior: Prior, n: int
) -> tuple[Scalar, Exhausted]:
    law = prior.hyperpriors[name]
    low, high = bounds(law)

    def log_density(point: Scalar) -> Scalar:
        value, log_prior = from_line(law, point)
        bound = prior.bind(state.hyperparameters | {name: value})
        total = log_prior + bound.log_relative_joint(state.latent, state.counts, n)
        # Far out on the line, a value rounds to the end of its range.
        return jnp.where((low < value) & (value < high) & jnp.isfinite(total), total, -jnp.inf)

    point, exhausted = slice_step(
        key, log_density, to_line(law, state.hyperparameters[name]), _WIDTH
    )
    return from_line(law, point)[0], exhausted
