"""Summaries of draws that `pk.sample` did not make."""

import json
from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC

import pkjax as pk
from tests.exactness import POINTS, assert_mean, assert_partitions
from tests.reference import exact, latent
from tests.reference.evidence import distance, expected_losses, log_marginal_likelihood

X, BASE = 50 + 10 * POINTS[:7], (55.0, 0.3, 1.5, 80.0)
MODEL = pk.Mixture(pk.PitmanYor(0.4, 0.7), pk.Normal(*BASE))
LAWS = exact.pitman_yor(0.4, 0.7), exact.normal(*BASE)


def some_labels():
    rng = np.random.default_rng(0)
    return np.where(
        rng.random((200, 7)) < 0.3, rng.integers(4, size=(200, 7)), [0, 0, 0, 1, 1, 2, 2]
    )


@pytest.mark.parametrize("loss", ["vi", "binder"])
def test_the_partition_has_the_least_loss_whatever_the_labels_are_called(loss):
    labels = some_labels()
    candidates, losses = expected_losses(labels, loss)
    renamed = labels * -(10**12) + np.arange(200)[:, None]
    found = pk.partition(renamed.reshape(4, 5, 10, 7), loss)
    assert distance(found.labels, candidates[losses.argmin()], "binder") == 0
    assert found.expected_loss == pytest.approx(losses.min())


def test_similarity_is_the_share_of_draws():
    labels = some_labels()
    truth = (labels[:, :, None] == labels[:, None]).mean(0)
    np.testing.assert_allclose(pk.similarity(labels.reshape(2, 100, 7) * 256.0), truth)
    np.testing.assert_allclose(pk.similarity(labels.tolist(), [5, 1]), truth[[5, 1]][:, [5, 1]])
    assert (pk.similarity(np.arange(300)) == np.eye(300)).all()


def test_a_clustering_of_labels_alone_prints_and_has_no_parameters():
    found = pk.partition(some_labels())
    assert repr(found).startswith("3 clusters of 7 rows") and "Columns" not in repr(found)
    assert found.table()["size"].tolist() == [3, 2, 2]
    assert json.loads(json.dumps(found.to_dict()))["num_clusters"] == 3
    with pytest.raises(ValueError, match="Labels alone have no parameters"):
        found.parameters()


@pytest.mark.parametrize("summary", [pk.partition, pk.similarity])
@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ([[0, 1, 1], [0, 1]], "ragged"),
        (np.array([[0, 1, 1], [0, 1]], object), "ragged"),
        ([[0, 1], [0, 0.5]], r"at \[1, 1\] is 0.5"),
        ([[0, np.nan]], r"at \[0, 1\] is nan"),
        (np.zeros((0, 3)), "shape"),
        ({"labels": [0]}, "must be an array"),
    ],
)
def test_bad_labels_are_named(summary, labels, words):
    with pytest.raises(ValueError, match=words):
        summary(labels)


@cache
def own_chains(sampler="marginal"):
    kernel = getattr(pk.kernels, sampler)(MODEL, 8)

    def chain(key):
        def sweep(state, key):
            return (kernel.step(key, state, X)[0],) * 2

        states = jax.lax.scan(sweep, kernel.init(key, X), jax.random.split(key, 350))[1]
        return jax.tree.map(lambda a: a[50:], states)

    return kernel, jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 64))


def assert_posterior(post, log_marginal, tmp_path):
    """The density at a point is a ratio of marginal likelihoods. Each chain gives an estimate."""
    points = np.array([30.0, 51.0, 90.0])
    truth = np.exp([log_marginal(np.append(X, point)) - log_marginal(X) for point in points])
    each = post._predictive(None).log_densities(points)
    densities = np.exp(np.hstack([*each])).reshape(len(post.labels), -1, 3)
    assert_mean(densities / truth, np.ones(3), truth_error=1e-3, worst_error=0.02)
    np.testing.assert_allclose(post.density(points), densities.mean((0, 1)), rtol=1e-3)
    post.save(tmp_path / "post.nc")
    assert pk.load(tmp_path / "post.nc").density(51.0) == pytest.approx(post.density(51.0))
    assert len(post.partition().parameters()) and "cluster" in repr(post)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", ["marginal", pytest.param("hybrid_slice", marks=pytest.mark.thorough)]
)
def test_a_posterior_from_states_matches_enumeration(sampler, tmp_path):
    kernel, states = own_chains(sampler)
    post = pk.Posterior.from_states(kernel, X, states, seed=0)
    assert_partitions(post.labels, *exact.posterior(*LAWS, X))
    np.testing.assert_allclose(post.params["loc"], states.params["loc"], rtol=1e-4, atol=1e-3)
    assert_posterior(post, lambda x: log_marginal_likelihood(*LAWS, x), tmp_path)


@pytest.mark.slow
def test_states_that_do_not_fit_are_named():
    kernel, states = own_chains()
    with pytest.raises(ValueError, match="add its axis"):
        pk.Posterior.from_states(kernel, X, jax.tree.map(lambda a: a[0], states))
    with pytest.raises(ValueError, match=r"shape \(chains, draws, 6\)"):
        pk.Posterior.from_states(kernel, X[:6], states)
    with pytest.raises(ValueError, match="without their Info"):
        pk.Posterior.from_states(kernel, X, (states, None))
    with pytest.raises(ValueError, match="8 slots, but the kernel has 9"):
        pk.Posterior.from_states(pk.kernels.marginal(MODEL, 9), X, states)
    full = states._replace(counts=np.ones((64, 300, 2), int))
    with pytest.raises(ValueError, match="all 2 slots are taken"):
        pk.Posterior.from_states(pk.kernels.marginal(MODEL, 2), X, full)


def numpyros_run(model, x, **sizes):
    kernel = pk.numpyro.MixtureKernel(model, "marginal")
    mcmc = MCMC(kernel, num_warmup=50, chain_method="vectorized", progress_bar=False, **sizes)
    with pytest.raises(ValueError, match="no draws yet"):
        kernel.posterior(mcmc, x)
    mcmc.run(jax.random.key(0), x)
    with pytest.raises(ValueError, match="Pass the data that"):
        kernel.posterior(mcmc, x[1:])
    return mcmc, kernel.posterior(mcmc, x)


@pytest.mark.slow
def test_a_mixture_kernels_run_with_a_learned_base_matches_quadrature(tmp_path):
    model = pk.Mixture(MODEL.prior, pk.Normal(*BASE[:3], dist.Uniform(20, 200)))
    post = numpyros_run(model, X, num_samples=300, num_chains=64)[1]
    bases = [exact.normal(*BASE[:3], rate) for rate in 20 + 180 * (np.arange(24) + 0.5) / 24]
    assert_posterior(post, lambda x: latent.log_marginal(LAWS[0], bases, x), tmp_path)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_mixture_kernels_run_on_a_table_keeps_its_columns():
    table = pd.DataFrame({"a": X, "b": X[::-1] * 100, "kind": list("xxyyzzx")})
    families = {"a": pk.MultivariateNormal, "b": pk.MultivariateNormal}
    model = pk.Mixture(MODEL.prior, pk.Product.from_data(table, families))
    mcmc, post = numpyros_run(model, table, num_samples=20)
    for name, values in post.params.items():
        np.testing.assert_allclose(values[0], mcmc.get_samples()[name], rtol=2e-3, atol=1e-2)
    assert [*post.draw(3).columns] == ["a", "b", "kind"]
