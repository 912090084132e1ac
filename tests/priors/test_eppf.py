"""The law of the partition: its values, its constants and its gradients."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pkjax as pk
from pkjax.priors.special import log_growth
from pkjax.random.numerics import log_rising
from tests.exactness import lognormal_tilt
from tests.reference import exact, prior_laws

NGG = pk.NormalizedGeneralizedGamma
SLOTS = 48
SMALL = prior_laws.shapes(8)[0]
LARGE = [(1,), (82,), (40, 30, 7, 2, 1, 1, 1), (1,) * SLOTS, (700_000, 299_000, 954) + (1,) * 45]
EPS = np.finfo(np.float32).eps


def padded(sizes):
    return np.array([0, *sizes, *[0] * (SLOTS - len(sizes))], np.int32)


@jax.jit
def relative_eppf(prior, counts, n):
    """With n traced where the prior allows, so that all sizes share a program."""
    return jax.value_and_grad(lambda prior: prior.log_relative_eppf(counts, n))(prior)


def log_eppfs(prior):
    return [float(prior.log_eppf(padded(sizes), 8)) for sizes in SMALL]


@pytest.mark.parametrize(
    ("prior", "truth"),
    [
        (pk.PitmanYor(0.3, 10), exact.pitman_yor(0.3, 10)),
        (pk.PitmanYor(0.97, -0.9), exact.pitman_yor(0.97, -0.9)),
        (pk.PitmanYor(0, 1e-3), exact.pitman_yor(0, 1e-3)),
        (pk.PitmanYor(0.01, 1e6), exact.pitman_yor(0.01, 1e6)),
        (pk.DirichletProcess(2), exact.pitman_yor(0, 2)),
        (pk.NormalizedStable(0.02), exact.pitman_yor(0.02, 0)),
        (NGG(0.02, 2), exact.generalized_gamma(0.02, 2)),
        (NGG(0.3, 0.01), exact.generalized_gamma(0.3, 0.01)),
        (NGG(0.97, 50), exact.generalized_gamma(0.97, 50)),
        (NGG(0.4, 0), exact.pitman_yor(0.4, 0)),
        (pk.LogBeta(0.2, 7.5), exact.log_beta(0.2, 7.5)),
        (pk.LogBeta(1e-3, 1), exact.pitman_yor(0, 1)),
        (pk.LogBeta(1e7, 0.01), exact.pitman_yor(0, 0.01)),
    ],
    ids=lambda value: repr(value) if isinstance(value, pk.priors.Prior) else "",
)
def test_eppf_matches_enumeration_with_every_constant(prior, truth):
    expected = prior_laws.log_probabilities(truth, 8)
    np.testing.assert_allclose(log_eppfs(prior), expected, atol=2e-5, rtol=4 * EPS)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.05, 0.97])
@pytest.mark.thorough
def test_eppf_under_any_tilt(sigma):
    expected = prior_laws.log_probabilities(exact.stable(sigma, lognormal_tilt), 8)
    np.testing.assert_allclose(log_eppfs(pk.StablePK(sigma, lognormal_tilt)), expected, atol=5e-5)


def pitman_yor_relative(sizes, sigma, theta):
    gamma, n = mpmath.loggamma, sum(sizes)
    opened = sum(mpmath.log(theta + k * sigma) for k in range(1, len(sizes)))
    blocks = sum(gamma(m - sigma) - gamma(m) - gamma(1 - sigma) for m in sizes)
    return opened + blocks + gamma(n) + gamma(theta + 1) - gamma(theta + n)


def assert_value_and_gradient(found, sizes, sigma, theta):
    with mpmath.workdps(30):
        curve = lambda *values: pitman_yor_relative(sizes, *values)  # noqa: E731
        at = mpmath.mpf(float(np.float32(sigma))), mpmath.mpf(float(np.float32(theta)))
        truth = [curve(*at), mpmath.diff(curve, at, (1, 0)), mpmath.diff(curve, at, (0, 1))]
    np.testing.assert_allclose(found[0], float(truth[0]), atol=1e-3, rtol=1e-5)
    np.testing.assert_allclose(found[1:], np.array(truth[1:], float), atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize(("sigma", "theta"), [(0, 1), (1e-4, 300), (0.5, -0.3), (0.97, 5)])
def test_pitman_yor_keeps_its_digits_up_to_a_million_rows(sigma, theta):
    for sizes in LARGE:
        value, slope = relative_eppf(pk.PitmanYor(sigma, theta), padded(sizes), sum(sizes))
        assert_value_and_gradient([value, slope.sigma, slope.theta], sizes, sigma, theta)


@pytest.mark.thorough
def test_a_power_tilt_is_pitman_yor_in_value_and_gradient():
    sizes = LARGE[-1]

    def curve(sigma, theta):
        prior = pk.StablePK(sigma, lambda log_t: -theta * log_t)
        return prior.log_relative_eppf(padded(sizes), sum(sizes))

    both = jax.jit(jax.value_and_grad(curve, (0, 1)))
    for sigma, theta in [(0.02, 0.0), (0.02, 1.0), (0.5, -0.45), (0.5, 30.0), (0.97, -0.5)]:
        value, slopes = both(sigma, theta)
        assert_value_and_gradient([value, *slopes], sizes, sigma, theta)


@pytest.mark.slow
@pytest.mark.parametrize(
    "priors",
    [
        [NGG(s, t) for s in (0.02, 0.5, 0.97) for t in (0, 0.3, 100)],
        [pk.LogBeta(a, b) for a in (0.01, 1, 1e4) for b in (0.02, 1, 50)],
    ],
    ids=["NormalizedGeneralizedGamma", "LogBeta"],
)
@pytest.mark.thorough
def test_float32_agrees_with_float64_up_to_a_million_rows(priors):
    for prior in priors:
        for sizes in LARGE:
            single = jax.tree.leaves(relative_eppf(prior, padded(sizes), sum(sizes)))
            with jax.enable_x64(True):
                double = jax.tree.leaves(relative_eppf(prior, padded(sizes), sum(sizes)))
            # The slopes that matter are those in the hyperparameters' logs.
            scale = [1, *jax.tree.leaves(prior)]
            single, double = np.multiply(single, scale), np.multiply(double, scale)
            np.testing.assert_allclose(single, double, 1e-3, 1e-2, False, f"{prior} {sizes[:3]}")


def test_one_giant_cluster_does_not_cancel_against_n():
    n = 10**6
    truth = float(-mpmath.log(n) - mpmath.log(n - 1))
    assert pk.DirichletProcess(1).log_eppf(padded((n - 1, 1)), n) == pytest.approx(truth, abs=1e-4)


def test_float32_fields_stay_float32_where_x64_is_on(x64):
    for prior in [pk.DirichletProcess(1), NGG(0.3, 1), pk.LogBeta(1, 2)]:
        single = jax.tree.map(jnp.float32, prior)
        program = jax.make_jaxpr(lambda prior: prior.log_eppf(padded((2, 1)), 3))(single)
        assert program.out_avals[0].dtype == np.float32


special_functions = jax.jit(lambda x, step: (log_rising(x, step), log_growth(1 / x, step)))


@given(st.floats(-4, 9), st.integers(0, 300))
def test_rising_factorials(log10_x, step):
    x = np.float32(10**log10_x)
    rising, growth = special_functions(x, np.float32(step))
    terms = np.arange(step)
    assert rising == pytest.approx(np.log(float(x) + terms).sum(), rel=1e-5, abs=1e-5)
    assert growth == pytest.approx(np.log1p(terms / float(x)).sum(), rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("counts", [[2, 1], [31, -1], [29.5, 0.5], [[15, 15]]])
def test_sizes_that_are_no_partition_are_refused(counts):
    with pytest.raises(ValueError, match="whole numbers that sum to n, which is 30"):
        pk.DirichletProcess(1.0).log_eppf(counts, 30)


def test_traced_sizes_that_are_no_partition_give_nan():
    assert np.isnan(jax.jit(lambda c: pk.DirichletProcess(1.0).log_eppf(c, 30))(np.array([2, 1])))
