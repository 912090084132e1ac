"""The prior law of the number of clusters."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pkjax as pk
from examples.levy_measure import TwoGammas
from tests.reference import exact, prior_laws
from tests.reference.prior_laws import pitman_yor_num_clusters as restaurant

NGG = pk.NormalizedGeneralizedGamma


def assert_law(prior, truth, atol=1e-6):
    np.testing.assert_allclose(pk.prior_num_clusters(prior, len(truth)), truth, atol=atol, rtol=0)


@given(st.floats(0, 0.99), st.floats(-3, 4))
def test_pitman_yor_at_a_thousand_rows(sigma, log10_excess):
    theta = 10**log10_excess - sigma
    assert_law(pk.PitmanYor(sigma, theta), restaurant(sigma, theta, 1000), 1e-9)


def test_one_row_makes_one_cluster():
    assert_law(pk.PitmanYor(0.3, 1), [1.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (NGG(0.02, 30), exact.generalized_gamma(0.02, 30)),
        (NGG(0.97, 0.1), exact.generalized_gamma(0.97, 0.1)),
        (pk.LogBeta(0.5, 0.6), prior_laws.log_beta(0.5, 0.6)),
        (pk.LogBeta(0.2, 30), prior_laws.log_beta(0.2, 30)),
        (TwoGammas(1, 2), prior_laws.log_beta(1, 2)),
    ],
    ids=lambda value: repr(value) if isinstance(value, pk.priors.Prior) else "",
)
def test_against_enumeration(prior, law):
    assert_law(prior, prior_laws.num_clusters(law, 8))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "sigma", "theta"),
    [
        (NGG(0.97, 0), 0.97, 0),
        (pk.LogBeta(0.01, 1), 0, 1),
        (pk.LogBeta(1e9, 40), 0, 40),
        (pk.LogBeta(1e9, 0.02), 0, 0.02),
        (pk.StablePK(0.6, lambda log_t: 0.5 * log_t), 0.6, -0.5),
    ],
    ids=repr,
)
@pytest.mark.thorough
def test_identities_at_a_thousand_rows(prior, sigma, theta):
    assert_law(prior, restaurant(sigma, theta, 1000))


@pytest.mark.thorough
def test_a_tilt_with_edges():
    # The two halves of the line make up the untilted law, in the shares that they have of it.
    below = pk.StablePK(0.5, lambda log_t: jnp.where(log_t < 0, 0.0, -jnp.inf))
    above = pk.StablePK(0.5, lambda log_t: jnp.where(log_t > 0, 0.0, -jnp.inf))
    share = stats.levy(scale=0.5).cdf(1)
    both = share * pk.prior_num_clusters(below, 8) + (1 - share) * pk.prior_num_clusters(above, 8)
    np.testing.assert_allclose(both, restaurant(0.5, 0, 8), atol=1e-4)


@pytest.mark.thorough
def test_unknowns_are_integrated_out():
    sigmas, thetas = (
        prior_laws.quadrature(law, 24) for law in (stats.beta(2, 2), stats.uniform(1))
    )
    laws = [[restaurant(sigma, theta, 20) for theta in thetas[0]] for sigma in sigmas[0]]
    truth = np.einsum("s,t,stk->k", sigmas[1], thetas[1], laws)
    assert_law(pk.PitmanYor(dist.Beta(2, 2), dist.Uniform(1, 2)), truth, 1e-4)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_vague_law_keeps_its_mass_below_the_least_float():
    law, log_theta = stats.gamma(0.001, scale=1000), np.linspace(-40, 12, 5001)
    density = law.pdf(np.exp(log_theta)) * np.exp(log_theta)
    apart = np.trapezoid(density * special.expit(log_theta), log_theta)  # θ / (1 + θ)
    assert_law(pk.DirichletProcess(dist.Gamma(0.001, 0.001)), [1 - apart, apart], 1e-4)


@pytest.mark.parametrize(
    ("prior", "n", "message"),
    [
        (pk.PitmanYor(0.3, 1), 0, "n must be"),
        (pk.PitmanYor(0.3, 1), 2.5, "n must be"),
        (pk.PitmanYor, 5, "takes a prior"),
        (pk.PitmanYor(0.3, 1), 10**9, "too much work"),
        (pk.LogBeta(1, 2), 10**8, "too much work"),
    ],
)
def test_bad_requests_are_refused(prior, n, message):
    with pytest.raises(ValueError, match=message):
        pk.prior_num_clusters(prior, n)
