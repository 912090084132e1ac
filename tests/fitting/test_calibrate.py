"""Hyperparameters from a wished mean and spread of the number of clusters."""

import re

import numpy as np
import pytest

import pkjax as pk
from pkjax.fitting.coordinates import rebuilt, to_points
from tests.reference import exact, prior_laws


def moments(law):
    k = np.arange(1, len(law) + 1)
    return law @ k, np.sqrt(law @ k**2 - (law @ k) ** 2)


@pytest.mark.parametrize(("sigma", "theta"), [(0.3, 1), (0.8, -0.7), (0.05, 30)])
def test_pitman_yor_is_found_from_its_moments(sigma, theta):
    wish = moments(prior_laws.pitman_yor_num_clusters(sigma, theta, 100))
    prior = pk.calibrate(pk.PitmanYor, 100, *wish)
    assert (prior.sigma, prior.theta) == pytest.approx((sigma, theta), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "law", "values"),
    [
        (pk.NormalizedGeneralizedGamma, exact.generalized_gamma, (0.5, 0.2)),
        (pk.LogBeta, prior_laws.log_beta, (0.7, 5.0)),
    ],
)
def test_other_priors_reach_the_wished_moments(kind, law, values):
    wish = moments(prior_laws.num_clusters(law(*values), 8))
    prior = pk.calibrate(kind, 8, *wish)
    found = law(*(getattr(prior, name) for name in prior.ranges))
    assert moments(prior_laws.num_clusters(found, 8)) == pytest.approx(wish, rel=1e-3)


def test_a_mean_alone_moves_one_hyperparameter():
    mean = moments(prior_laws.pitman_yor_num_clusters(0.5, -0.2, 100))[0]
    found = pk.calibrate(pk.PitmanYor(0.5, 7), 100, mean)
    assert (found.sigma, found.theta) == (0.5, pytest.approx(-0.2, abs=1e-5))
    found = pk.calibrate(pk.PitmanYor(0.9, -0.2), 100, mean, free="sigma")
    assert (found.sigma, found.theta) == (pytest.approx(0.5, abs=1e-5), -0.2)


@pytest.mark.parametrize("high", [np.inf, 3])
def test_a_hyperparameter_may_have_no_lower_end(high):
    class Shifted(pk.DirichletProcess):
        shift: float = pk.priors.hyperparameter(-np.inf, high)

    points = to_points(Shifted(1.0, -2.5), ["shift"])
    assert rebuilt(Shifted(1.0, 0.0), points).shift == pytest.approx(-2.5)
    assert -np.inf < rebuilt(Shifted(1.0, 0.0), {"shift": -5.0}).shift < -2.5


def test_an_impossible_spread_is_answered_with_the_range():
    with pytest.raises(ValueError, match="can reach an sd from") as refusal:
        pk.calibrate(pk.PitmanYor, 100, mean=10, sd=1)
    low, high = map(float, re.search(r"from (\S+) to (\S+),", str(refusal.value)).groups())
    # From the Dirichlet process to a K that is either 1 or n.
    theta = pk.calibrate(pk.DirichletProcess, 100, mean=10).theta
    assert low == pytest.approx(moments(prior_laws.pitman_yor_num_clusters(0, theta, 100))[1], 1e-3)
    assert high == pytest.approx(np.sqrt(9 * 90), 1e-3)


@pytest.mark.parametrize(
    ("prior", "wish", "message"),
    [
        (pk.PitmanYor, {"mean": 100, "sd": 3}, "between 1 and 100"),
        (pk.PitmanYor, {"mean": 10, "sd": -1}, "sd must lie"),
        (pk.PitmanYor, {"mean": np.nan, "sd": 1}, "mean must lie"),
        (pk.PitmanYor, {"mean": 10}, "more fields"),
        (pk.DirichletProcess, {"mean": 10, "sd": 3}, "Leave out sd"),
        (pk.PitmanYor(0.3, 1), {"mean": 10, "free": "tau"}, "free is 'tau'"),
        (pk.PitmanYor(0.3, 50), {"mean": 2, "free": "sigma"}, "can reach a mean of K from 55"),
        ("PitmanYor", {"mean": 10}, "takes a prior"),
    ],
)
def test_bad_wishes_are_refused(prior, wish, message):
    with pytest.raises(ValueError, match=message):
        pk.calibrate(prior, 100, **wish)
