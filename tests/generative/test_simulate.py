"""The size-biased generative process."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import pkjax as pk
from pkjax.generative.process import draw_partition
from tests.exactness import FALSE_ALARM, assert_mean, assert_partitions
from tests.reference import exact, prior_laws

NGG = pk.NormalizedGeneralizedGamma
COMPONENT = pk.NormalKnownVariance(1e9, 2.0, 0.5)
N, DRAWS = 6, 8000


def simulate(prior, seed=0):
    return pk.simulate(pk.Mixture(prior, COMPONENT), N, seed=seed, num_draws=DRAWS)


def in_groups(draws):
    return draws.reshape(100, -1, *draws.shape[1:])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def power_tilt(log_t):
    return -0.5 * log_t


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (pk.PitmanYor(0.5, -0.25), exact.pitman_yor(0.5, -0.25)),
        (pk.PitmanYor(0, 3), exact.pitman_yor(0, 3)),
        slow(NGG(0.02, 40), exact.generalized_gamma(0.02, 40)),
        slow(NGG(0.9, 0), exact.pitman_yor(0.9, 0)),
        pytest.param(pk.LogBeta(0.3, 6), prior_laws.log_beta(0.3, 6), marks=pytest.mark.thorough),
        pytest.param(pk.LogBeta(1e7, 0.05), exact.pitman_yor(0, 0.05), marks=pytest.mark.thorough),
        pytest.param(
            pk.StablePK(0.7, power_tilt), exact.pitman_yor(0.7, 0.5), marks=pytest.mark.thorough
        ),
    ],
    ids=lambda value: repr(value) if isinstance(value, pk.priors.Prior) else "",
)
def test_partitions_and_weights_follow_the_prior(prior, law):
    draws = simulate(prior)
    truth = prior_laws.Enumeration(lambda x: 0, np.zeros(N)).posterior([law], [1])
    assert_partitions(in_groups(draws.labels), *truth[1:])
    # The first weight is the chance that a second row joins the first.
    assert_mean(in_groups(draws.weights[:, 0]), truth[2][0, 1], worst_error=0.005)
    np.testing.assert_allclose(draws.weights.sum(1) + draws.surplus, 1)
    left = np.cumprod(1 - draws.sticks, 1)[:, :-1]
    np.testing.assert_allclose(draws.weights[:, 1:], draws.sticks[:, 1:] * left, atol=1e-12)
    assert ((draws.weights > 0).sum(1) == draws.num_clusters).all()
    assert (np.diff(np.maximum.accumulate(draws.labels, 1)) <= 1).all()


def test_sticks_parameters_and_rows_have_their_laws():
    draws = simulate(pk.PitmanYor(0.3, 2))
    means = np.take_along_axis(draws.params["loc"], draws.labels, 1)
    for values, law in [
        (draws.sticks[:, 0], stats.beta(0.7, 2.3)),
        (means[:, -1], stats.norm(1e9, 2)),
        ((draws.data - means).ravel(), stats.norm(0, 0.5)),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > FALSE_ALARM
    assert repr(draws).startswith("Simulation(8000 draws of 6 rows; 1 to 6 clusters")


def test_the_seed_decides():
    first, again, other = (simulate(pk.PitmanYor(0.3, 2), seed).data for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
    first, other = (simulate(pk.PitmanYor(0.3, 2), jax.random.key(s, impl="rbg")) for s in (1, 2))
    assert (first.data != other.data).all()


@pytest.mark.slow
def test_unknowns_are_drawn_for_each_data_set():
    draws = simulate(pk.DirichletProcess(dist.Uniform(0, 10)))
    theta = draws.hyperparameters["theta"][:, None]
    assert stats.kstest(theta[:, 0], stats.uniform(0, 10).cdf).pvalue > FALSE_ALARM
    errors = draws.num_clusters - (theta / (theta + np.arange(N))).sum(1)
    assert_mean(in_groups(errors[:, None] * theta ** [0, 1]), 0)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_regression_keeps_the_covariates_it_is_given():
    table = np.random.default_rng(0).normal(size=(N, 3))
    model = pk.Mixture(pk.PitmanYor(0.3, 1), pk.LinearRegression.from_data(table))
    kept = (pk.simulate(model, N, num_draws=2, like=table).data == table).all((0, 1))
    assert kept.sum() == 2


def test_too_few_slots_are_reported():
    def draw(key):
        return draw_partition(key, pk.DirichletProcess(2), N, capacity=3)

    assignment = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), DRAWS))
    truth = prior_laws.pitman_yor_num_clusters(0, 2, N)[3:].sum()
    assert_mean(in_groups(np.asarray(assignment.overflow)), truth)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "n must be"),
        ({"num_draws": 0}, "num_draws must be"),
        ({"seed": 0.5}, "seed"),
        ({"like": np.zeros(4)}, "like must have"),
        ({"n": 10**6, "num_draws": 10**9}, "room for"),
        ({"n": 10**13}, "room for"),
        ({"model": pk.PitmanYor(0.3, 1)}, "takes a model"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    usual = {"model": pk.Mixture(pk.PitmanYor(0.3, 1), COMPONENT), "n": N}
    with pytest.raises(ValueError, match=message):
        pk.simulate(**usual | arguments)
