"""Joining components into clusters, and judging the chains by those."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import pkjax as pk
from pkjax.components.approximation import Gaussians, LevelShares
from pkjax.posterior.clustering.merging import VALLEY, join
from pkjax.posterior.clustering.point_estimate import PointEstimate
from pkjax.posterior.diagnostics.agreement import adjusted_rand, agreement
from pkjax.posterior.diagnostics.misfit import find_misfits
from pkjax.posterior.diagnostics.verdict import Verdict
from pkjax.posterior.draws import Fitted
from tests.posterior.made import from_labels

RANDOM = np.random.default_rng(0)
NO_ROWS = np.zeros((1, 1))


def groups(weights, *approximation):
    return np.unique(join(np.array(weights, float), list(approximation)), return_inverse=True)[
        1
    ].tolist()


def bells(means, sds):
    return Gaussians.independent(np.array(means, float), np.array(sds, float), NO_ROWS)


@given(st.floats(0.1, 6), st.floats(0.3, 3), st.floats(0.05, 0.95))
def test_two_normals_are_joined_if_they_overlap_and_no_valley_parts_them(gap, sd, share):
    points = np.linspace(0, gap, 17)
    density = share * stats.norm.pdf(points) + (1 - share) * stats.norm.pdf(points, gap, sd)
    reach = min(3, 1.5 + 1.5 * abs(np.log(sd)) + 0.5 * abs(np.log(share / (1 - share))))
    wanted = density.min() > VALLEY * density[[0, -1]].min() and 2 * gap / (1 + sd) < reach
    assert (groups([share, 1 - share], bells([0, gap], [1, sd])) == [0, 0]) == wanted


def test_a_tail_joins_its_core_and_a_class_on_a_shoulder_does_not():
    assert groups([5, 3, 1, 5], bells([0, 1.5, 4, 30], [0.6, 1, 2, 1])) == [0, 0, 0, 1]
    assert groups([5, 1], bells([0, 0.1], [1, 4])) == [0, 0]
    assert groups([5, 1], bells([0, 0.1], [1, 8])) == [0, 1]  # scattered rows
    assert groups([5, 1], bells([0, 14], [1, 7])) == [0, 1]


def test_two_classes_of_one_width_and_weight_stay_apart_without_a_valley():
    assert groups([1, 1], bells([0, 2], [1, 1])) == [0, 1]
    assert groups([1, 1], bells([0, 2], [0.7, 1.3])) == [0, 0]
    assert groups([5, 1], bells([0, 2], [1, 1])) == [0, 0]


def test_the_gap_counts_in_the_clusters_own_correlated_widths():
    whitener = np.linalg.inv(np.linalg.cholesky([[1, 0.98], [0.98, 1]]))
    for offset, wanted in (([1.2, 1.2], [0, 0]), ([0.6, -0.6], [0, 1])):
        pair = Gaussians(np.array([[0, 0], offset]), np.stack([whitener] * 2), NO_ROWS)
        assert groups([1, 1], pair) == wanted


def test_categories_part_components_that_their_numbers_would_join():
    def shares(first, second):
        return LevelShares(np.log([[[first, 1 - first]], [[second, 1 - second]]]), NO_ROWS)

    assert groups([1, 1], bells([0, 1], [1, 1]), shares(0.4, 0.6)) == [0, 0]
    assert groups([1, 1], bells([0, 1], [1, 1]), shares(0.01, 0.99)) == [0, 1]
    # Two slight differences add up, as two columns of numbers would.
    assert groups([1, 1], bells([0, 1.2], [1, 1])) == groups([1, 1], shares(0.25, 0.75)) == [0, 0]
    assert groups([1, 1], bells([0, 1.2], [1, 1]), shares(0.25, 0.75)) == [0, 1]


def test_merging_is_a_summary_that_shows_the_parts():
    labels = np.tile(np.repeat([0, 1, 2], [20, 10, 15]), (2, 5, 1))
    post = from_labels(labels, np.array([0, 1.5, 9])[labels[0, 0]] + RANDOM.normal(0, 0.1, 45))
    post._draws.params["loc"][..., :3] = [0, 1.5, 9]
    merged = post.partition(merge=True)
    assert (post.partition().sizes.tolist(), merged.sizes.tolist()) == ([20, 15, 10], [30, 15])
    assert [part["size"] for part in merged.to_dict()["clusters"][0]["components"]] == [20, 10]
    assert (post.similarity()[0, 25], post.similarity(merge=True)[0, 25]) == (0, 1)
    np.testing.assert_array_equal(post.labels, labels)


def test_a_family_with_no_centres_cannot_be_merged():
    mixture = pk.Mixture(pk.DirichletProcess(1), pk.LinearRegression(0, 1, 2, 1))
    post = from_labels(np.zeros((1, 4, 5), int), RANDOM.normal(size=(5, 2)), mixture)
    object.__setattr__(post, "_units", post._units._make([np.zeros(2), np.ones(2)]))
    with pytest.raises(ValueError, match="merge=False"):
        post.partition(merge=True)


def verdict(labels, densities=None):
    densities = RANDOM.normal(size=(*labels.shape[:2], 5)) if densities is None else densities
    return Verdict.of(from_labels(labels)._draws, densities, PointEstimate(hedges=False))


def noisy_chains():
    labels = np.tile(np.arange(120) // 40, (8, 40, 1))
    labels[..., :4] = RANDOM.integers(2, size=(8, 40, 4))  # doubtful in every chain alike
    return labels


def test_chains_that_agree_are_steady_however_doubtful_some_rows():
    found = verdict(noisy_chains())
    assert (found.warnings(), len(found.agreement.disputed)) == ([], 0)


@pytest.mark.parametrize("chains", [[3], [0, 1, 2, 3]])
@pytest.mark.parametrize("home", [1, 3])
def test_chains_that_disagree_name_the_rows(chains, home):
    labels = noisy_chains()
    labels[chains, :, 110:] = home
    found = verdict(labels)
    assert not found.is_steady
    assert sorted(found.agreement.disputed) == list(range(110, 120))
    assert "10 rows of 120" in found.warnings()[0]
    assert "lines 11" in found.warnings(np.arange(120) + 2)[0]


def test_chains_that_differ_only_in_density_say_so():
    densities = RANDOM.normal(size=(8, 40, 5)) + 3 * (np.arange(8) % 2)[:, None, None]
    assert "disagree on the density" in verdict(noisy_chains(), densities).warnings()[0]
    assert verdict(noisy_chains(), densities / 1000).warnings() == []


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=1, max_size=30))
def test_the_index_is_scikit_learns(pairs):
    a, b = np.array(pairs).T
    assert adjusted_rand(a, b) == pytest.approx(adjusted_rand_score(a, b))


@pytest.mark.parametrize(("sd", "wanted"), [(1, []), (0.1, ["narrower"]), (20, ["wider"])])
def test_clusters_that_a_fixed_base_cannot_explain_are_noticed(sd, wanted):
    x = RANDOM.normal(size=(100, 2)) * [1, sd] @ np.array([[1, 1], [1, -1]]) / 2**0.5
    draws = from_labels(np.zeros((2, 3, 100), int))._draws
    assert find_misfits(pk.MultivariateNormal([0, 0], 0.1, 5, 5 * np.eye(2)), x, draws) == wanted
    assert find_misfits(pk.Normal(0, 0.1, 2, 2), sd * RANDOM.normal(size=100), draws) == wanted
    assert find_misfits(pk.MultivariateNormal.from_data(x, learn=True), x, draws) == []


def test_a_number_of_clusters_that_was_asked_for_is_kept_to():
    rows = np.arange(64)
    labels = np.stack([np.tile(rows >> bit & 1, (5, 1)) for bit in range(4)])  # four unrelated cuts
    mixture = pk.Mixture(pk.FiniteMixture(components=2), pk.Normal(0, 1, 2, 1))
    assert from_labels(labels, None, mixture).partition().num_clusters == 1
    asked = from_labels(labels, None, mixture, fit=Fitted({}, merge=False, budget=5)).partition()
    assert max(adjusted_rand(asked.labels, cut) for cut in labels[:, 0]) == 1


def test_steadiness_is_judged_on_a_clustering_of_the_size_that_was_asked_for():
    """Every draw cuts its own few rows off, so one cluster is steady and two are not."""
    labels = (np.random.default_rng(0).random((8, 40, 120)) < 0.1).astype(int)
    draws = from_labels(labels)._draws
    assert agreement(draws, PointEstimate(hedges=False)).index == 1
    assert agreement(draws, PointEstimate(size=2, hedges=False)).index < 0.9
