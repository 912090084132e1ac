"""The NumPyro route against enumeration, with quadrature over σ and the base's mean."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import HMC, MCMC, NUTS, Gibbs
from scipy import stats

import pkjax as pk
from tests.exactness import POINTS, assert_mean, assert_partitions
from tests.reference import exact, hierarchies, prior_laws

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::RuntimeWarning:pkjax"),
]

CENTRE = stats.norm(3.0, 2.0)  # well to one side of the data, so that its posterior must move


def run(model, owned, others):
    kernel = Gibbs([(pk.numpyro.PartitionGibbs(model), owned), (others, None)])
    sizes = {"num_warmup": 100, "num_samples": 600, "num_chains": 32}
    mcmc = MCMC(kernel, chain_method=jax.vmap, progress_bar=False, **sizes)

    @jax.jit  # or NumPyro would compile its start one operation at a time
    def draws(key):
        mcmc.run(key, POINTS)
        return mcmc.get_samples(group_by_chain=True)

    return jax.device_get(draws(jax.random.key(0)))


def moments(draws):
    return np.stack([draws, draws**2], -1)


def assert_matches(draws, truth):
    assert_partitions(draws["labels"], truth.p_num_clusters, truth.together, worst_error=0.015)
    assert_mean(moments(draws["sigma"]), truth.sigma_moments, worst_error=0.006)
    assert_mean(moments(draws["centre"]), truth.centre_moments, worst_error=0.25)


def test_pitman_yor_with_nuts_owning_every_continuous_site_and_fewer_slots_than_rows(monkeypatch):
    """The target is the infinite model's posterior given K ≤ capacity, with no other factor."""
    capacity = 4

    def within_capacity(sigma):
        weight = exact.pitman_yor(sigma, 1.0)
        # Finite, so that the partitions which do not fit still have a law of σ to weigh by zero.
        return lambda sizes: weight(sizes) - 1e3 * (len(sizes) > capacity)

    def model(y):
        sigma = numpyro.sample("sigma", dist.Beta(2, 2))
        centre = numpyro.sample("centre", dist.Normal(CENTRE.mean(), CENTRE.std()))
        partition = pk.numpyro.Partition(pk.PitmanYor(sigma, 1.0), 8, capacity)
        labels = numpyro.sample("labels", partition)
        with numpyro.plate("slots", capacity):
            loc = numpyro.sample("loc", dist.Normal(centre, 2.5))
        with numpyro.plate("rows", 8):
            numpyro.sample("y", dist.Normal(loc[labels], 0.7), obs=y)

    truth = hierarchies.unknown_sigma_and_centre(
        within_capacity,
        stats.beta(2, 2),
        lambda centre: exact.normal_known_variance(centre, 2.5, 0.7),
        CENTRE,
        POINTS,
    )
    # The law within the slots is what is tested, so the run must go on when they are full.
    monkeypatch.setattr("pkjax.numpyro.alarms.stop_if", lambda *_: None)
    draws = run(model, ["labels"], NUTS(model, max_tree_depth=3))
    assert_matches(draws, truth)

    # The test can tell: dividing by P(K ≤ capacity) would have moved σ by many errors.
    grid = np.linspace(0, 0.99, 34)
    fits = [prior_laws.pitman_yor_num_clusters(sigma, 1.0, 8)[:capacity].sum() for sigma in grid]
    weights = 1 / np.interp(draws["sigma"], grid, fits)
    renormalised = draws["sigma"] * weights / weights.mean(1, keepdims=True)
    with pytest.raises(AssertionError, match="biased"):
        assert_mean(renormalised, truth.sigma_moments[0])


@pytest.mark.thorough
def test_generalized_gamma_with_the_block_owning_a_hierarchy_of_slot_sites():
    def model(y):
        sigma = numpyro.sample("sigma", dist.Beta(2, 2))
        centre = numpyro.sample("centre", dist.Normal(CENTRE.mean(), CENTRE.std()))
        prior = pk.NormalizedGeneralizedGamma(sigma, 1.0)
        labels = numpyro.sample("labels", pk.numpyro.Partition(prior, 8, 9))
        with numpyro.plate("slots", 9):
            precision = numpyro.sample("precision", dist.Gamma(2.0, 1.0))
            scale = numpyro.deterministic("scale", precision**-0.5)
            loc = numpyro.sample("loc", dist.Normal(centre, scale / 0.2**0.5))
        numpyro.sample("y", dist.Normal(loc[labels], scale[labels]).to_event(1), obs=y)

    truth = hierarchies.unknown_sigma_and_centre(
        lambda sigma: hierarchies.normalised(exact.generalized_gamma(sigma, 1.0), 8),
        stats.beta(2, 2),
        lambda centre: exact.normal(centre, 0.2, 2.0, 1.0),
        CENTRE,
        POINTS,
    )
    hmc = HMC(model, num_steps=3, trajectory_length=None)
    assert_matches(run(model, ["labels", "precision", "loc"], hmc), truth)
