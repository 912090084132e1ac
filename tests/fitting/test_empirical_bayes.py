"""Empirical Bayes, against the exact marginal likelihood."""

import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import optimize

import pkjax as pk
from pkjax.fitting.optimizers import as_descent
from tests.reference import exact, prior_laws

# One big group and three strays, which puts the maximum at a sigma inside (0, 1).
X = np.array([-9.0, -0.2, -0.1, 0.0, 0.1, 0.2, 5.0, 11.0])
BASE = {"loc": 0.0, "loc_scale": 8.0, "scale": 0.4}


@pytest.fixture(scope="module")
def log_likelihood():
    return prior_laws.Enumeration(exact.normal_known_variance(**BASE), X).log_marginal_likelihood


def fit(prior, **options):
    model = pk.Mixture(prior, pk.NormalKnownVariance(**BASE))
    usual = {"num_chains": 32, "progress": False, "num_steps": 300}
    return pk.fit_hyperparameters(model, X, **usual | options).prior


@pytest.mark.thorough
def test_both_numbers_of_pitman_yor_reach_the_maximum(log_likelihood):
    best = optimize.minimize(
        lambda v: -log_likelihood(exact.pitman_yor(v[0], v[1] - v[0])),
        [0.5, 1],
        bounds=[(0, 0.99), (0.01, 50)],
    )
    found = fit(pk.PitmanYor(0, 10))
    assert 0.1 < best.x[0] < 0.9
    assert log_likelihood(exact.pitman_yor(found.sigma, found.theta)) > -best.fun - 0.005
    assert found.sigma == pytest.approx(best.x[0], abs=0.03)


@pytest.mark.thorough
def test_a_prior_with_a_latent_another_optimiser_and_slots_that_must_grow(log_likelihood):
    best = optimize.minimize_scalar(
        lambda sigma: -log_likelihood(exact.generalized_gamma(sigma, 2)), bounds=(0.05, 0.95)
    )
    prior = pk.NormalizedGeneralizedGamma(0.1, 2)
    found = fit(prior, free="sigma", optimizer=optax.sgd(0.2), capacity=3)
    assert (found.sigma, found.tau) == (pytest.approx(best.x, abs=0.02), 2)


@pytest.mark.slow
@pytest.mark.thorough
def test_an_optimiser_with_a_line_search(log_likelihood):
    best = optimize.minimize_scalar(
        lambda theta: -log_likelihood(exact.pitman_yor(0.1, theta)), bounds=(0.1, 20)
    )
    search = optax.scale_by_backtracking_linesearch(10)
    found = fit(pk.PitmanYor(0.1, 10), free="theta", optimizer=optax.chain(optax.sgd(0.5), search))
    assert found.theta == pytest.approx(best.x, rel=0.03)


DEMANDING = {
    "sm3": optax.sm3(0.5),
    "lookahead": optax.lookahead(optax.adam(0.1), 5, 0.5),
    "polyak": optax.polyak_sgd(max_learning_rate=0.2),
    "sophia": optax.contrib.sophia(0.1),
    "sam": optax.contrib.sam(optax.sgd(0.3), optax.sgd(0.01), opaque_mode=True),
    "multi_steps": optax.MultiSteps(optax.sgd(0.3), 2),
}


@pytest.mark.parametrize("name", DEMANDING)
def test_optimisers_with_demands_of_their_own_descend_a_bowl(name):
    def loss(points):
        return 1 + (points["theta"] - 2) ** 2 / 2

    start = {"theta": np.float32(0)}
    descent = as_descent(DEMANDING[name], 300, start)

    def step(position, _):
        position = descent.step(position, lambda points: loss(points) - 9, loss)[0]
        return position, position.points["theta"]

    path = jax.jit(lambda: jax.lax.scan(step, descent.start(start), length=300)[1])()
    assert np.mean(np.asarray(path)[200:]) == pytest.approx(2, abs=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("name", DEMANDING)
def test_optimisers_with_demands_of_their_own_reach_the_maximum(log_likelihood, name):
    best = optimize.minimize_scalar(
        lambda theta: -log_likelihood(exact.pitman_yor(0.1, theta)), bounds=(0.1, 20)
    )
    found = fit(pk.PitmanYor(0.1, 10), free="theta", optimizer=DEMANDING[name])
    assert log_likelihood(exact.pitman_yor(0.1, found.theta)) > -best.fun - 0.005


def test_an_optimiser_that_asks_for_the_unknown_is_refused():
    def update(updates, state, params, *, curvature, **others):
        return updates, state

    optimizer = optax.GradientTransformationExtraArgs(lambda params: (), update)
    with pytest.raises(ValueError, match=r"'curvature'.*Bind any other argument"):
        as_descent(optimizer, 10, {"theta": np.float32(0)})


@pytest.mark.slow
def test_a_fit_that_has_not_arrived_says_so():
    with pytest.warns(UserWarning, match="theta was still climbing"):
        fit(pk.PitmanYor(0.1, 100), free="theta", optimizer=optax.sgd(1e-3), num_steps=30)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (pk.PitmanYor(0.3, 1), {"num_steps": 0}, "num_steps"),
        (pk.PitmanYor(0.3, 1), {"optimizer": "adam"}, "Optax"),
        (pk.PitmanYor(0.3, 1), {"free": ["tau"]}, "free is"),
        (pk.DirichletProcess(dist.Gamma(1, 1)), {}, "has none"),
    ],
)
def test_bad_requests_are_refused(prior, options, message):
    with pytest.raises(ValueError, match=message):
        fit(prior, **options)
