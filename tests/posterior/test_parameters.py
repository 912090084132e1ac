"""Each cluster's parameters: how components are pooled, and what the intervals cover."""

import numpy as np
import pytest
from scipy import stats

import pkjax as pk
from tests.posterior.chosen import joint, with_params
from tests.posterior.made import PLAIN, family

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def indexed(clustering, **options):
    return clustering.parameters(**options).set_index(["cluster", "parameter", "column"])


def test_a_cluster_is_followed_through_relabelled_slots():
    random, draws = np.random.default_rng(0), 400
    loc = 1e9 + random.normal([0, 50, 999], [1, 2, 3], (draws, 3))
    order = random.permuted(np.tile(np.arange(3), (draws, 1)), axis=1)
    labels = np.argsort(order)[:, np.repeat([0, 1], [12, 8])]
    params = {"loc": np.take_along_axis(loc, order, 1), "scale": 1.0 + order}
    weights = np.array([0.6, 0.3, 0])[order]
    post = with_params(pk.Normal(1e9, 1, 2, 1), np.full(20, 1e9), params, weights, labels)
    clustering = post.partition()
    assert list(clustering.parameters()) == [
        "cluster",
        "parameter",
        "column",
        "mean",
        "low",
        "high",
    ]
    for k, weight in enumerate([0.6, 0.3]):
        for found, ends in (
            (indexed(clustering), [5, 95]),
            (indexed(clustering, prob=0.5), [25, 75]),
        ):
            truth = [loc[:, k].mean(), *np.percentile(loc[:, k], ends)]
            np.testing.assert_allclose(found.loc[k, "loc", "x"], truth, rtol=1e-14)
            np.testing.assert_allclose(found.loc[k, "scale", "x"], 1 + k)
            np.testing.assert_allclose(found.loc[k, "weight", ""], weight)
    assert set(clustering.parameters(names=["mass"])["column"]) == {"", "mass"}
    with pytest.raises(ValueError, match="prob must lie"):
        clustering.parameters(90)


def test_a_merged_cluster_has_the_moments_of_its_mixture():
    loc, weights = np.array([[0.0, 0], [1, 1], [20, 0]]), np.array([0.3, 0.2, 0.5])
    covariance = np.array([[[1, 0.5], [0.5, 1]], [[2, 0], [0, 1]], np.eye(2)])
    base, labels = pk.MultivariateNormal([0, 0], 1, 4, np.eye(2)), np.repeat([0, 1, 2], [9, 6, 10])
    post = with_params(base, np.zeros((25, 2)), joint([loc], [covariance]), [weights], [labels])
    merged = post.partition(merge=True)
    truth = 0.6 * covariance[0] + 0.4 * covariance[1] + 0.24
    sd, found = np.sqrt(truth.diagonal()), merged.parameters().query("cluster == 0")["mean"]
    np.testing.assert_allclose(found, [0.5, 0.4, sd[0], 0.4, sd[1], truth[0, 1] / sd.prod()])
    assert indexed(merged.components).loc[2, "loc", "x0"]["mean"] == 1


def test_strays_add_only_weight_and_a_shared_component_parts_its_own():
    usual = np.repeat([0, 1], [12, 8])
    labels = [*[usual] * 8, np.r_[2, usual[1:]], 0 * usual]
    weights = [*[[0.6, 0.4, 0]] * 8, [0.5, 0.4, 0.1], [1, 0, 0]]
    params = {"log_rate": np.log([*[[2, 9, 500]] * 9, [4, 1, 1]])}
    found = with_params(pk.Poisson(1, 1), usual, params, weights, labels).partition().parameters()
    np.testing.assert_allclose(found["mean"], [0.6, 2.2, 0.4, 8.5])


def test_a_row_is_followed_to_an_atom_whose_weight_has_rounded_to_zero():
    params, counts = {"log_rate": np.log([[2, 9]])}, pk.Poisson(1, 1, missing="integrate")
    post = with_params(counts, [1, 2, np.nan], params, [[1, 0]], [[0, 0, 1]])
    assert post.impute()[2] == pytest.approx(9)
    np.testing.assert_allclose(post.partition().parameters()["mean"], [1, 2, 0, 9])


@pytest.mark.thorough
def test_slopes_are_in_the_users_units():
    found = family("regression").partition().parameters().query("cluster < 2")
    slopes = found[found["parameter"] == "slopes"].sort_values("mean")
    assert set(slopes["column"]) == {"dose"}
    np.testing.assert_allclose(slopes["mean"], [-1e-10, 2e-10], atol=2e-11)
    assert ((slopes["high"] - slopes["low"]).between(1e-11, 1e-10)).all()


def assert_covers(ends, truth):
    """About 90% of the time. A cluster's parameters are so nearly independent as to count apart."""
    low, high = np.moveaxis(ends, -1, 0)
    hits = (low < truth) & (truth < high)
    assert stats.binomtest(int(hits.sum()), hits.size, 0.9).pvalue > 1e-3, hits.mean(0)
    return hits.mean()


@pytest.mark.thorough
def test_the_intervals_of_a_fit_cover_planted_values():
    random = np.random.default_rng(0)
    loc, scale = random.normal([[0, 100], [7, 160]], [1, 10], (100, 2, 2)), [[1, 10], [1.5, 6]]
    sides = (random.random((100, 200)) < 0.35).astype(int)
    tables = [
        random.normal(own[side], np.take(scale, side, 0))
        for own, side in zip(loc, sides, strict=True)
    ]
    found = np.array(
        [
            post.partition().parameters().query("cluster < 2")[["low", "high"]]
            for post in pk.fit_many(tables, progress=False)
        ]
    ).reshape(100, 2, 6, 2)
    truth = np.zeros((100, 2, 6))
    truth[..., 0], truth[..., [1, 3]], truth[..., [2, 4]] = [0.65, 0.35], loc, scale
    print(assert_covers(found, truth))
    with pytest.raises(AssertionError):
        assert_covers((found + found.mean(-1, keepdims=True)) / 2, truth)


@pytest.mark.thorough
def test_the_intervals_of_lines_cover_planted_values():
    random, found = np.random.default_rng(0), []
    base = pk.LinearRegression(10, 0.001, 1, 1, slope_kappa=0.01, centre=0)
    truth = np.array([[0.65, 20, 2, 1], [0.35, 0, -1, 1.5]])
    for _ in range(60):
        own, x = truth[(random.random(150) < 0.35).astype(int)].T, random.uniform(-3, 3, 150)
        data = np.c_[x, random.normal(own[1] + own[2] * x, own[3])]
        options = {"num_chains": 4, "num_warmup": 200, "num_samples": 200, "init": 8}
        model = pk.Mixture(pk.DirichletProcess(0.5), base)
        post = pk.sample(model, data, sampler=PLAIN, progress=False, **options)
        found.append(post.partition().parameters().query("cluster < 2")[["low", "high"]])
    print(assert_covers(np.reshape(found, (60, 2, 4, 2)), truth))
