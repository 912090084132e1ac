"""New rows in `pk.numpyro.Predictive`, against the prior's urn and against enumeration."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Gibbs
from scipy import special

import pkjax as pk
from tests.exactness import (
    POINTS,
    assert_mean,
    assert_partitions,
    lognormal_tilt,
    thorough_unless,
)
from tests.reference import exact

pytestmark = pytest.mark.slow

KEY, FITTED = jax.random.key(0), np.array([5, 5, 2, 5])
PRIORS = {
    "PitmanYor": (pk.PitmanYor(0.4, 0.7), lambda: exact.pitman_yor(0.4, 0.7)),
    "generalized gamma": (
        pk.NormalizedGeneralizedGamma(0.4, 3.0),
        lambda: exact.generalized_gamma(0.4, 3.0),
    ),
    "LogBeta": (pk.LogBeta(1.0, 2.0), lambda: exact.log_beta(1.0, 2.0)),
    "StablePK": (pk.StablePK(0.6, lognormal_tilt), lambda: exact.stable(0.6, lognormal_tilt)),
    "FiniteMixture": (pk.FiniteMixture(1.5, 0.3), lambda: exact.finite_mixture(1.5, 0.3)),
}


def subjects(size, prior=PRIORS["PitmanYor"][0], capacity=8):
    labels = numpyro.sample("labels", pk.numpyro.Partition(prior, size, capacity))
    with numpyro.plate("slots", capacity):
        effect = numpyro.sample("effect", dist.Normal(0, 1))
    numpyro.deterministic("last", effect[labels][size - 1])


def samples(*lead):
    return {"labels": np.tile(FITTED, (*lead, 1)), "effect": np.tile(np.arange(8.0), (*lead, 1))}


def assert_urn(labels, law):
    """Each way to go on from the fitted rows comes as often as the prior says."""
    ways = np.array([p for p in exact.partitions(labels.shape[-1]) if p[:4] == (0, 0, 1, 0)])
    truth = special.softmax([law(tuple(np.bincount(way))) for way in ways])
    pairs = [a[..., None] == a[..., None, :] for a in (np.asarray(labels), ways)]
    assert_mean((pairs[0][:, :, None] == pairs[1]).all((-1, -2)), truth, worst_error=0.01)


@pytest.mark.parametrize("name", thorough_unless(lambda name: name == "PitmanYor", PRIORS))
@pytest.mark.parametrize("new", [1, 2])
def test_new_rows_follow_the_priors_urn(name, new):
    prior, law = PRIORS[name]
    found = pk.numpyro.Predictive(subjects, samples(64, 128), batch_ndims=2)(KEY, 4 + new, prior)
    assert (found["labels"][..., :4] == FITTED).all()
    assert (found["last"] == found["labels"][..., -1]).all()
    assert_urn(found["labels"], law())
    assert len(np.unique(found["labels"][..., 4])) == 8  # any empty slot may be opened


def test_numpyros_own_fails_that_test():
    last = numpyro.infer.Predictive(subjects, samples(64, 128), batch_ndims=2)(KEY, 5)["last"]
    labels = np.concatenate([samples(64, 128)["labels"], last[..., None].astype(int)], -1)
    with pytest.raises(AssertionError, match="biased"):
        assert_urn(labels, PRIORS["PitmanYor"][1]())


def test_a_new_subject_matches_enumeration_with_its_likelihood_masked():
    def model(size, y=None):
        partition = pk.numpyro.Partition(pk.PitmanYor(0.4, 0.7), size, 8)
        labels = numpyro.sample("labels", partition)
        with numpyro.plate("slots", 8):
            loc = numpyro.sample("loc", dist.Normal(0, 2.5))
        numpyro.sample("y", dist.Normal(loc[labels], 0.7), obs=y)

    y, of_block = POINTS[[0, 1, 3, 5, 7]], exact.normal_known_variance(0.0, 2.5, 0.7)
    kernel = Gibbs([(pk.numpyro.PartitionGibbs(model), ["labels", "loc"])])
    sizes = {"num_warmup": 50, "num_samples": 300, "num_chains": 64}
    mcmc = MCMC(kernel, chain_method=jax.vmap, progress_bar=False, **sizes)
    mcmc.run(KEY, 5, y)
    draws = mcmc.get_samples(group_by_chain=True)
    found = pk.numpyro.Predictive(model, draws, batch_ndims=2, parallel=True)(KEY, 6)

    def masked(x):
        return of_block(x[~np.isnan(x)]) if not np.isnan(x).all() else 0.0

    prior = exact.pitman_yor(0.4, 0.7)
    assert_partitions(found["labels"], *exact.posterior(prior, masked, np.append(y, np.nan)))
    # The new response's mean is that of its cluster's centre.
    ways, rows = np.array(exact.partitions(6)), np.append(y, np.nan)
    log_p = [
        prior(np.bincount(way)) + sum(masked(rows[way == k]) for k in range(way.max() + 1))
        for way in ways
    ]
    mates = ways[:, :5] == ways[:, 5:]
    mean = special.softmax(log_p) @ (mates @ y / (mates.sum(1) + (0.7 / 2.5) ** 2))
    assert_mean(found["y"][..., 5], mean, worst_error=0.03)


def test_each_draw_uses_its_own_hyperparameters_and_other_sites_grow():
    def model(size):
        theta = numpyro.sample("theta", dist.Gamma(1, 1))
        numpyro.sample("labels", pk.numpyro.Partition(pk.DirichletProcess(theta), size, 8))
        with numpyro.plate("subjects", size):
            numpyro.sample("own", dist.Normal(theta, 1))

    theta = np.tile([0.5, 12.0], 2048)
    draws = {"theta": theta, "labels": samples(4096)["labels"], "own": np.full((4096, 4), -7.0)}
    found = jax.device_get(pk.numpyro.Predictive(model, draws)(KEY, 5))
    opened = ~np.isin(found["labels"][:, 4], FITTED)
    assert_mean(opened.reshape(64, 32, 2), np.array([0.5 / 4.5, 12 / 16]))
    assert (found["own"][:, :4] == -7).all()
    assert_mean(found["own"][:, 4].reshape(64, 32, 2), [0.5, 12.0])


def test_with_no_new_rows_it_is_numpyros():
    draws = {"labels": samples(5)["labels"]}
    ours, theirs = (
        own(subjects, draws)(KEY, 4) for own in (pk.numpyro.Predictive, numpyro.infer.Predictive)
    )
    assert ours.keys() == theirs.keys() and (ours["last"] == theirs["last"]).all()
    only = pk.numpyro.Predictive(subjects, samples(1), return_sites=["last"])(KEY, 5)
    assert {name: a.shape for name, a in only.items()} == {"last": (1,)}


def test_what_cannot_be_predicted_is_named():
    with pytest.raises(ValueError, match=r"4 labels in each draw, but .* 3 rows"):
        pk.numpyro.Predictive(subjects, samples(5))(KEY, 3)

    def walk(size):
        numpyro.sample("path", dist.GaussianRandomWalk(1.0, size))

    with pytest.raises(ValueError, match="not independent"):
        pk.numpyro.Predictive(walk, {"path": np.zeros((5, 3))})(KEY, 4)
    full = pk.numpyro.Predictive(subjects, {"labels": np.tile([0, 1], (64, 1))})
    with pytest.raises(RuntimeError, match="all 2 slots were taken"):
        jax.block_until_ready(full(KEY, 3, capacity=2))
