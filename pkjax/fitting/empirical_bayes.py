"""Hyperparameters that maximise the marginal likelihood of the data."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm.auto import trange

from pkjax._backend.arrays import cast
from pkjax._checks import as_count
from pkjax.fitting.coordinates import Points, at_points, free_names, rebuilt, to_points
from pkjax.fitting.optimizers import FARTHEST, Descent, Position, as_descent
from pkjax.generative.precision import host_float64
from pkjax.kernels.state import State
from pkjax.model import Mixture
from pkjax.priors.base import Prior, Scalar
from pkjax.run.chains import Chains
from pkjax.run.plan import make_plan

_FLAT = (
    0.1  # a slope, in log likelihood for each unit of a log or logit, that is not worth climbing
)


def fit_hyperparameters(
    model: Mixture,
    data: Any,
    *,
    seed: Any = 0,
    optimizer: Any = None,
    free: str | Sequence[str] | None = None,
    num_steps: int = 600,
    sweeps_per_step: int = 2,
    num_warmup: int = 100,
    num_chains: int | None = None,
    capacity: int | None = None,
    init: Any = None,
    progress: bool = True,
) -> Mixture:
    """The model with its prior's numbers fitted to the data: empirical Bayes.

    The gradient of the log marginal likelihood is the posterior mean of the gradient of the log
    prior of the partition. The chains estimate it, and move on as the numbers do. The answer is
    the mean of the last third of the steps, and a warning says if those were still climbing.

    Args:
        model: the mixture, whose numbers are the starting point. Distributions are left in place.
        data: an array, a list or a table, with one row for each observation.
        seed: an integer or a JAX key.
        optimizer: any Optax optimiser, which works on logs and logits. By default Adam, with a rate
            that decays over the steps.
        free: the hyperparameters to fit; by default every one that holds a number.
        num_steps: steps of the optimiser.
        sweeps_per_step: sweeps of each chain between two steps.
        num_warmup: sweeps before the first step.
        num_chains: the chains that estimate the gradient.
        capacity: the slots to start with. They grow when needed.
        init: the starting labels, as for `sample`.
        progress: whether to show a bar.

    Returns:
        The mixture, with the fitted numbers in its prior.

    Raises:
        ValueError: for a bad argument, or a prior with no number to fit.
        FloatingPointError: if a step is not finite. Lower the learning rate.

    Examples:
        >>> import pkjax as pk
        >>> x = pk.datasets.galaxy()
        >>> model = pk.Mixture(pk.DirichletProcess(10.0), pk.Normal(20, 0.01, 2, 1))
        >>> fitted = pk.fit_hyperparameters(model, x, num_chains=16, progress=False)
        >>> 1 < fitted.prior.theta < 4
        True
    """
    num_steps = as_count("num_steps", num_steps)
    sweeps_per_step = as_count("sweeps_per_step", sweeps_per_step)
    num_warmup = as_count("num_warmup", num_warmup, least=0)
    plan = make_plan(model, data, seed=seed, num_chains=num_chains, capacity=capacity, init=init)
    prior, x = plan.problem.working.prior, plan.problem.x
    with host_float64():
        start = to_points(model.prior, free_names(model.prior, free))
    points = cast(start, x.dtype)
    descent = as_descent(optimizer, num_steps, points)
    position, step = descent.start(points), jax.jit(partial(_step, descent, len(x)))
    chains, path = Chains(plan), []
    for done in trange(num_steps, disable=not progress, unit="step"):
        chains.set_prior(jax.device_get(_placed(prior, points)))
        chains.sweep(sweeps_per_step + (0 if done else num_warmup))
        position, points, gradient = step(prior, position, chains.sizes)
        path.append(jax.device_get((points, gradient)))
        if not np.isfinite(jax.tree.leaves(path[-1])).all():
            raise FloatingPointError(
                f"Step {done + 1} of the fit was not finite. Lower the optimiser's learning rate."
            )
    points, gradients = jax.tree.map(lambda *a: np.array(a, float), *path[2 * num_steps // 3 :])
    with host_float64():
        fitted = rebuilt(model.prior, {name: values.mean() for name, values in points.items()})
    _warn_if_unsettled(fitted, points, gradients)
    return Mixture(fitted, model.component)


@jax.jit
def _placed(prior: Prior, points: Points) -> Prior:
    return at_points(prior, points)


def _step(
    descent: Descent, n: int, prior: Prior, position: Position, states: State
) -> tuple[Position, Points, Points]:
    def loss(points: Points, whole: bool = False) -> Scalar:
        placed = at_points(prior, points)

        def log_joint(state: State) -> Scalar:
            bound = placed.bind(state.hyperparameters)
            density = bound.log_joint if whole else bound.log_relative_joint
            return density(state.latent, state.counts, n)

        return -jax.vmap(log_joint)(states).mean()

    position, gradient = descent.step(position, loss, partial(loss, whole=True))
    return position, position.points, gradient


def _warn_if_unsettled(fitted: Prior, points: Points, gradients: Points) -> None:
    for name, slopes in gradients.items():
        if np.abs(points[name]).max() == FARTHEST:
            problem = "ran to the end of its range. Fix it, or give it a distribution"
        elif abs(slopes.mean()) > _FLAT + 6 * slopes.std() / np.sqrt(len(slopes)):
            problem = "was still climbing. Raise num_steps, or change the learning rate"
        else:
            continue
        warnings.warn(f"In the fit of {fitted!r}, {name} {problem}.", stacklevel=3)
