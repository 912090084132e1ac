"""Unknown hyperparameters, against enumeration with quadrature."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import pkjax as pk
from pkjax.kernels.hyperparameters import update_hyperparameters
from tests.exactness import POINTS, assert_mean, assert_partitions, run
from tests.reference import exact, prior_laws

BASE = {"loc": 0.0, "kappa": 0.2, "shape": 2.0, "rate": 1.0}
X = POINTS[[0, 1, 3, 4, 6, 7]]
BETA = dist.Beta(2, 3), stats.beta(2, 3), 16


def uniform(low, high, nodes=8):
    return dist.Uniform(low, high), stats.uniform(low, high - low), nodes


def assert_posterior(make, law, unknowns, **options):
    prior = make(**{name: law for name, (law, _, _) in unknowns.items()})
    post = run(pk.Mixture(prior, pk.Normal(**BASE)), X, **{"num_samples": 300} | options)
    rules = [zip(*prior_laws.quadrature(*rule), strict=True) for _, *rule in unknowns.values()]
    grid = np.array(list(itertools.product(*rules)))
    values, weights = grid[..., 0], grid[..., 1].prod(1)
    enumeration = prior_laws.Enumeration(exact.normal(**BASE), X)
    p, *partitions = enumeration.posterior([law(*value) for value in values], weights)
    draws = np.stack([post.hyperparameters[name] for name in unknowns], -1)
    assert_mean(draws, p @ values, worst_error=0.02 * np.sqrt(p @ values**2).max())
    assert_mean(draws**2, p @ values**2)
    assert_partitions(post.labels, *partitions, worst_error=0.015)
    assert post.run.exhausted_sweeps == 0


@pytest.mark.slow
def test_pitman_yor():
    assert_posterior(pk.PitmanYor, exact.pitman_yor, {"sigma": BETA, "theta": uniform(0, 4)})


@pytest.mark.thorough
def test_generalized_gamma():
    unknowns = {"sigma": BETA, "tau": uniform(1, 6)}
    assert_posterior(pk.NormalizedGeneralizedGamma, exact.generalized_gamma, unknowns)


@pytest.mark.thorough
def test_log_beta():
    unknowns = {"a": uniform(0.3, 2, nodes=3), "b": uniform(0.5, 3, nodes=4)}
    assert_posterior(pk.LogBeta, prior_laws.log_beta, unknowns, sampler="marginal")


@pytest.mark.thorough
def test_any_tilt_is_normalised_as_sigma_moves():
    # The normaliser Γ(1 + θ/σ) / Γ(1 + θ) falls steeply in σ, so the test would see it missing.
    assert_posterior(
        lambda sigma: pk.StablePK(sigma, lambda log_t: -log_t),
        lambda sigma: exact.pitman_yor(sigma, 1),
        {"sigma": BETA},
        num_chains=32,
        num_warmup=30,
        num_samples=150,
    )


def test_nothing_unknown_adds_nothing_to_the_program():
    model = pk.Mixture(pk.LogBeta(1, 2), pk.Normal(**BASE))
    state = jax.eval_shape(pk.kernels.hybrid(model, 8).init, jax.random.key(0), X)
    move = lambda key, state: update_hyperparameters(key, state, model, X)  # noqa: E731
    assert not jax.make_jaxpr(move)(jax.random.key(0), state).eqns
