"""Posteriors with chosen parameters, which cost no run."""

import numpy as np

import pkjax as pk
from pkjax.components.units import Units
from pkjax.posterior.draws import Draws, RunInfo, Traces
from pkjax.run.arguments import as_problem


def with_params(family, data, params, weights, labels=None, unknowns=None):
    """One chain, whose `params`, `weights` and any `labels` and `unknowns` lead with the draws."""
    problem = as_problem(pk.Mixture(pk.PitmanYor(0.3, 1.0), family), data)
    weights, x = np.array([weights], float), problem.encoded
    draws, slots = weights.shape[1:]
    labels = np.zeros((1, draws, len(x)), np.int8) if labels is None else np.array([labels])
    params, unknowns = (
        {k: np.array([a]) for k, a in own.items()} for own in (params, unknowns or {})
    )
    sizes = np.ones((1, draws), int)
    return problem._replace(units=Units(np.zeros(x.shape[1:]), np.ones(x.shape[1:]))).posterior(
        Traces(sizes, sizes, unknowns, {}),
        Draws(np.arange(draws), labels, params, weights, (1 - weights.sum(-1)).clip(0)),
        RunInfo("hybrid", 0, 1, slots),
    )


def joint(loc, covariance):
    """A `MultivariateNormal`'s parameters, under any leading axes."""
    return {"loc": np.asarray(loc), "whitener": np.linalg.inv(np.linalg.cholesky(covariance))}
