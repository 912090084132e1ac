"""The NumPyro route against enumeration, with quadrature over σ and the base's mean."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import HMC, MCMC, NUTS, Gibbs
from scipy import stats

import pkjax as pk
from tests.exactness import POINTS, assert_mean, assert_partitions
from tests.reference import exact, hierarchies

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("quick_compiles"),
    pytest.mark.filterwarnings("error::RuntimeWarning:pkjax"),
]

CENTRE = stats.norm(3.0, 2.0)  # well to one side of the data, so that its posterior must move


def run(model, owned, others, data, *, num_chains=32, num_samples=600):
    kernel = Gibbs([(pk.numpyro.PartitionGibbs(model), owned), (others, None)])
    sizes = {"num_warmup": 100, "num_samples": num_samples, "num_chains": num_chains}
    mcmc = MCMC(kernel, chain_method=jax.vmap, progress_bar=False, **sizes)
    mcmc.run(jax.random.key(0), data)
    return jax.device_get(mcmc.get_samples(group_by_chain=True))


def moments(draws):
    return np.stack([draws, draws**2], -1)


def assert_matches(draws, truth):
    assert_partitions(draws["labels"], truth.p_num_clusters, truth.together, worst_error=0.015)
    assert_mean(moments(draws["sigma"]), truth.sigma_moments, worst_error=0.006)
    assert_mean(moments(draws["centre"]), truth.centre_moments, worst_error=0.25)


def test_pitman_yor_with_nuts_owning_every_continuous_site():
    def model(y):
        sigma = numpyro.sample("sigma", dist.Beta(2, 2))
        centre = numpyro.sample("centre", dist.Normal(CENTRE.mean(), CENTRE.std()))
        labels = numpyro.sample("labels", pk.numpyro.Partition(pk.PitmanYor(sigma, 1.0), 8, 8))
        with numpyro.plate("slots", 8):
            loc = numpyro.sample("loc", dist.Normal(centre, 2.5))
        with numpyro.plate("rows", 8):
            numpyro.sample("y", dist.Normal(loc[labels], 0.7), obs=y)

    truth = hierarchies.unknown_sigma_and_centre(
        lambda sigma: exact.pitman_yor(sigma, 1.0),
        stats.beta(2, 2),
        lambda centre: exact.normal_known_variance(centre, 2.5, 0.7),
        CENTRE,
        POINTS,
    )
    assert_matches(run(model, ["labels"], NUTS(model, max_tree_depth=3), POINTS), truth)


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
    assert_matches(run(model, ["labels", "precision", "loc"], hmc, POINTS), truth)


def test_sigma_agrees_with_sample_on_far_fewer_slots_than_rows():
    n, capacity = 200, 24
    rng = np.random.default_rng(0)
    y = rng.choice([-20.0, -5.0, 6.0, 18.0], n, p=[0.6, 0.25, 0.1, 0.05]) + rng.normal(size=n)

    def model(y):
        sigma = numpyro.sample("sigma", dist.Beta(2, 2))
        partition = pk.numpyro.Partition(pk.PitmanYor(sigma, 1.0), n, capacity)
        labels = numpyro.sample("labels", partition)
        loc = numpyro.sample("loc", dist.Normal(jnp.zeros(capacity), 100.0))
        numpyro.sample("y", dist.Normal(loc[labels], 1.0), obs=y)

    hmc = HMC(model, num_steps=3, trajectory_length=None)
    sigma = run(model, ["labels", "loc"], hmc, y, num_samples=700)["sigma"]
    mixture = pk.Mixture(pk.PitmanYor(dist.Beta(2, 2), 1.0), pk.NormalKnownVariance(0, 100, 1))
    post = pk.sample(mixture, y, num_chains=32, num_warmup=300, num_samples=700, progress=False)
    means = moments(post.hyperparameters["sigma"]).mean(1)
    assert_mean(moments(sigma), means.mean(0), truth_error=stats.sem(means), worst_error=0.002)

    # The test can tell: dividing by P(K ≤ capacity) would have moved σ by many errors.
    grid = np.linspace(0.001, 0.7, 15)
    fits = [pk.prior_num_clusters(pk.PitmanYor(s, 1.0), n)[:capacity].sum() for s in grid]
    weights = 1 / np.interp(sigma, grid, fits)
    with pytest.raises(AssertionError, match="biased"):
        renormalised = sigma * weights / weights.mean(1, keepdims=True)
        assert_mean(renormalised, means[:, 0].mean(), truth_error=stats.sem(means[:, 0]))
