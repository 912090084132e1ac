"""Mixtures of finite mixtures, against sums over the number of components."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import pkjax as pk
from pkjax.kernels import moves
from pkjax.kernels.assignment import hybrid as assignment
from tests.exactness import POINTS, assert_mean, assert_partitions, run, switched_chains
from tests.reference import exact, latent, prior_laws

BASE = (0.0, 0.2, 2.0, 1.0)
NUMBERS = [
    {"gamma": 4.0, "p": 0.3},
    {"gamma": 0.1, "p": 0.02},
    {"gamma": 60.0, "p": 0.95},
    {"gamma": 0.7, "components": 3},
]
EITHER = [NUMBERS[0], NUMBERS[-1]]


def law_of_k(numbers, n):
    return exact.posterior(exact.finite_mixture(**numbers), lambda _: 0.0, np.zeros(n))


@pytest.mark.parametrize("numbers", NUMBERS, ids=str)
def test_the_law_of_partitions_and_of_their_number(numbers):
    prior, law = pk.FiniteMixture(**numbers), exact.finite_mixture(**numbers)
    for sizes in ([7, 0, 0, 0], [3, 2, 2, 0], [4, 1, 1, 1]):
        truth = law([size for size in sizes if size])
        assert prior.log_eppf(sizes, 7) == pytest.approx(truth, abs=2e-3)
    assert pk.prior_num_clusters(prior, 7) == pytest.approx(law_of_k(numbers, 7)[0], abs=1e-4)


def test_long_data_see_the_law_of_the_components():
    law = pk.prior_num_clusters(pk.FiniteMixture(4, 0.3), 20_000)
    assert law[:10] == pytest.approx(0.3 * 0.7 ** np.arange(10), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("numbers", EITHER, ids=str)
@pytest.mark.thorough
def test_simulation_and_numpyro_draw_from_it(numbers):
    prior, truth = pk.FiniteMixture(**numbers), law_of_k(numbers, 6)
    drawn = pk.simulate(pk.Mixture(prior, pk.Normal(*BASE)), 6, num_draws=8000)
    assert_partitions(drawn.labels.reshape(80, 100, 6), *truth)
    assert drawn.weights.sum(1) + drawn.surplus == pytest.approx(1)
    partition = pk.numpyro.Partition(prior, 6, 6)
    assert_partitions(partition.sample(jax.random.key(0), (80, 100)), *truth)
    expected = exact.finite_mixture(**numbers)([4, 2]) - np.log(6 * 5)
    assert partition.log_prob(np.array([5, 5, 1, 1, 5, 5])) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("numbers", "sampler"),
    [
        (EITHER[0], "hybrid"),
        pytest.param(EITHER[1], "marginal", marks=pytest.mark.thorough),
        pytest.param(EITHER[1], "hybrid", marks=pytest.mark.thorough),
        pytest.param(EITHER[0], "marginal", marks=pytest.mark.thorough),
    ],
    ids=str,
)
def test_the_samplers_match_enumeration(numbers, sampler):
    law = exact.finite_mixture(**numbers)
    post = run(pk.Mixture(pk.FiniteMixture(**numbers), pk.Normal(*BASE)), sampler=sampler)
    chances, together = exact.posterior(law, exact.normal(*BASE), POINTS)
    assert_partitions(post.labels, chances, together)
    # The surplus is the chance that the next row opens a cluster, which depends on K alone.
    sizes = [(9 - k, *[1] * (k - 1)) for k in range(1, numbers.get("components", 8) + 1)]
    opens = [prior_laws.next_row(law, own)[-1] for own in sizes]
    assert_mean(post.surplus, chances[: len(opens)] @ opens, worst_error=0.002)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_blocked_sweep_matches_enumeration(monkeypatch):
    monkeypatch.setattr(assignment, "CPU_SCAN_CELLS", 0)
    monkeypatch.setattr(assignment, "CPU_BLOCK", 3)
    model = pk.Mixture(pk.FiniteMixture(0.7, components=3), pk.Normal(*BASE))
    first = (moves.draw_masses, moves.update_params)
    labels = switched_chains(model, POINTS, first, (assignment.assign,))(True)
    truth = exact.posterior(exact.finite_mixture(0.7, components=3), exact.normal(*BASE), POINTS)
    assert_partitions(labels, *truth)


@pytest.mark.slow
@pytest.mark.thorough
def test_its_numbers_may_be_unknown():
    x, ps = POINTS[:6], (np.arange(40) + 0.5) / 50 + 0.1
    post = run(pk.Mixture(pk.FiniteMixture(2, dist.Uniform(0.1, 0.9)), pk.Normal(*BASE)), x)
    laws = [exact.finite_mixture(2, p) for p in ps]
    mixed = lambda sizes: special.logsumexp([law(sizes) for law in laws])  # noqa: E731
    assert_partitions(post.labels, *latent.over_bases(mixed, [exact.normal(*BASE)], x)[:2])


@pytest.mark.parametrize("sampler", ["hybrid_slice", "hybrid_mh", "conditional"])
def test_samplers_that_need_a_measure_say_so(sampler):
    with pytest.raises(ValueError, match=r"no Lévy measure.*collapsed"):
        pk.sample(pk.Mixture(pk.FiniteMixture(), pk.Normal(*BASE)), POINTS, sampler=sampler)


def test_a_start_with_more_clusters_than_components_is_refused():
    with pytest.raises(ValueError, match="init has 4 clusters, but the prior allows 3"):
        pk.sample(pk.Mixture(pk.FiniteMixture(components=3), pk.Normal(*BASE)), POINTS, init=4)


@pytest.mark.slow
def test_the_default_sampler_mixes_on_the_galaxies():
    x = pk.datasets.galaxy()
    model = pk.Mixture(pk.FiniteMixture(p=0.163), pk.Normal.from_data(x))
    default, other = (
        pk.sample(model, x, sampler=s, progress=False) for s in ("hybrid", "collapsed")
    )
    assert not default.summary().warnings
    means = other.num_clusters.mean(1)
    assert_mean(default.num_clusters, means.mean(), truth_error=means.std() / len(means) ** 0.5)
