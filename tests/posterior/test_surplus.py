"""Far from the data, where a finite mixture's rare empty component holds all the density."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import pkjax as pk
from pkjax.data.annotation import Annotation
from pkjax.posterior.clustering.grouping import Grouping
from tests.designs.cases import SAID, X, enumerated
from tests.exactness import assert_mean, run
from tests.posterior.made import from_labels
from tests.reference import exact

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BASE, FAR = (0.0, 20.0, 1.0), 40.0
FRESH = stats.norm(0, np.hypot(20, 1))


def with_no_surplus(prior, n, **unknowns):
    labels = np.arange(n) % np.array([[[2], [3]]])
    model = pk.Mixture(prior, pk.NormalKnownVariance(*BASE))
    post = from_labels(labels, np.zeros(n), model, unknowns)
    weights = post.weights / post.weights.sum(-1, keepdims=True)
    return replace(post, _draws=post._draws._replace(weights=weights, surplus=0 * post.surplus))


def opening(n, k, gamma, p):
    more, now = (exact.log_finite_level(n + j, k + j, gamma, p) for j in (1, 0))
    return gamma * np.exp(more - now)


@pytest.mark.parametrize("n", [4, 344, 100_000])
def test_a_new_cluster_has_its_chance_though_no_draw_has_one(n):
    post = with_no_surplus(pk.FiniteMixture(4, 0.3), n)
    chance = np.mean([opening(n, k, 4, 0.3) for k in (2, 3)])
    assert post.density(FAR) == pytest.approx(chance * FRESH.pdf(FAR), rel=1e-4, abs=0)
    assert post.cdf(-FAR) == pytest.approx(chance * FRESH.cdf(-FAR), rel=1e-4, abs=0)
    if n < 1000:
        assert post.predict([FAR, 0.0])[:, -1].round().tolist() == [1, 0]


def test_each_draw_has_its_own_unknowns():
    prior = pk.FiniteMixture(dist.Gamma(2.0, 1.0), dist.Beta(2.0, 2.0))
    post = with_no_surplus(prior, 50, gamma=np.array([[0.5, 3.0]]), p=np.array([[0.6, 0.4]]))
    chance = (opening(50, 2, 0.5, 0.6) + opening(50, 3, 3.0, 0.4)) / 2
    assert post.cdf(-FAR) == pytest.approx(chance * FRESH.cdf(-FAR), rel=1e-4)


def test_where_empty_components_abound_the_drawn_surplus_stays():
    model = pk.Mixture(pk.FiniteMixture(0.01, 0.001), pk.NormalKnownVariance(*BASE))
    post = from_labels([[[0, 1, 1]]], np.zeros(3), model)
    assert post.cdf(-FAR) == pytest.approx(post.surplus.item() * FRESH.cdf(-FAR), rel=1e-4)


def test_the_tables_of_groups_have_their_mean():
    labels, groups = np.repeat([0, 1, 0], [40, 5, 15]), np.repeat([0, 1], [45, 15])
    draws = from_labels(np.tile(labels, (32, 200, 1)))._draws
    about = Annotation(groups=groups, group_names=("a", "b"))
    tables = Grouping(about, draws, np.full((32, 200), 3.0)).draw_tables().sum(-1)
    rates = 3 * draws.weights[0, 0, [0, 1, 0]]
    truth = sum((a / (a + np.arange(n))).sum() for a, n in zip(rates, [40, 5, 15], strict=True))
    assert_mean(tables, truth, worst_error=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("names", [(), ("known", "weights"), ("groups",)], ids=str)
def test_the_density_far_away_is_exact(names):
    prior, law = pk.FiniteMixture(4, 1 - 1e-5), exact.finite_mixture(4, 1 - 1e-5)
    said = {name: SAID[name] for name in names}
    if "groups" in names:
        prior = pk.Hierarchical(prior, 0.7)
    model, x = pk.Mixture(prior, pk.NormalKnownVariance(*BASE)), 2 * X
    post = run(model, x, num_chains=32, capacity=8, sampler="collapsed", **said)
    assert (post.surplus > 0).mean() < 1e-3
    new = {"groups": "unseen", "known": None, "weights": 1}
    longer = {name: [*said[name], new[name]] for name in names}
    evidence = exact.normal_known_variance(*BASE)
    truth = enumerated(law, evidence, [*x, FAR], **longer).log_evidence
    truth -= enumerated(law, evidence, x, **said).log_evidence
    ratios = post._averaged.surplus * FRESH.pdf(FAR) / np.exp(truth)
    assert_mean(ratios, 1.0, truth_error=1e-4, worst_error=0.02)
    assert np.exp(post.density(FAR, log=True) - truth) == pytest.approx(ratios.mean(), rel=1e-4)
