"""The tree of components: whole groups, other cuts, scattered rows and clusters of one value."""

from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import pkjax as pk
from benchmarks.shapes import blob, box, shape, skewed
from pkjax.components.approximation import Gaussians
from pkjax.posterior.clustering.constant_clusters import constant_clusters
from pkjax.posterior.clustering.leaves import SomeRows, leaves_of
from pkjax.posterior.clustering.ridgeline import Outline, peaks_and_valleys
from pkjax.posterior.columns import Column


@cache
def fitted(name):
    x, classes = shape(name, seed=7)
    return pk.fit(x, progress=False), classes


def test_a_valley_is_the_least_density_on_the_best_way_between_two_centres():
    loc, sd = np.array([[0, 0], [4, 4.0]]), np.array([[3, 0.4], [0.4, 3]])
    own = Outline(np.array([0.5, 0.5]), [Gaussians.independent(loc, sd, loc)])
    peaks, valleys = peaks_and_valleys(own, own)

    def density(points):
        return sum(stats.norm.pdf(points, m, s).prod(-1) for m, s in zip(loc, sd, strict=True))

    # The two streaks cross at (4, 0), far from the segment between their centres.
    corner = np.r_[np.linspace(loc[0], [3.93, 0.07]), np.linspace([3.93, 0.07], loc[1])]
    depth = np.exp(valleys[0, 1] - peaks[0])
    assert density(corner).min() / density(loc[0]) <= depth < 1
    assert depth > 1000 * density(loc.mean(0)) / density(loc[0])


@pytest.mark.parametrize("name", ["two discs", "ring and core", "touching row"])
def test_flat_and_curved_groups_are_whole_and_touching_ones_apart(name):
    post, classes = fitted(name)
    found = post.partition()
    assert found.num_clusters == classes.max() + 1
    assert adjusted_rand_score(classes, found.labels) > 0.85


def rows_of(*groups, seed=0):
    random = np.random.default_rng(seed)
    x = np.concatenate([rows(random, 300) for rows in groups])
    return x, np.repeat(np.arange(len(groups)), 300)


BESIDE_A_GAP = {
    "normals in a row": [*(blob(3.3 * k, 0) for k in range(3)), blob(0, 9)],
    "skewed": [skewed(0, 0), skewed(6, 6), skewed(-1, 12)],
    "flat": [box((x, x + 1), (0, 1)) for x in (0, 1.5, 3)],
}


@pytest.mark.parametrize("name", BESIDE_A_GAP)
def test_pieces_are_told_from_groups_that_touch(name):
    x, classes = rows_of(*BESIDE_A_GAP[name])
    found = pk.fit(x, progress=False).partition()
    assert found.num_clusters == classes.max() + 1
    assert adjusted_rand_score(classes, found.labels) > 0.75


@pytest.mark.parametrize(("rows", "kurtosis"), [(blob(0, 0), 1), (box((0, 1), (0, 1)), 5.6 / 8)])
def test_the_kurtosis_about_one_component_is_that_of_its_distribution(rows, kurtosis):
    x = rows(np.random.default_rng(0), 900)
    x[::9, 1] = np.nan
    post = pk.fit(x, clusters=1, progress=False)
    component, units = post.model.component, post._units
    some = SomeRows.of(component, units, post.data)
    leaves = leaves_of(post._draws, component.in_units(units), some, None)
    found, error = leaves.kurtosis(np.array([True]))
    assert error == pytest.approx(800**-0.5) and abs(found - kurtosis) < 3 * error


def test_any_cut_has_as_many_clusters_as_asked_for():
    post, classes = fitted("two discs")
    for k in 1, 2, 3, 5:
        labels = post.partition(clusters=k).labels
        assert labels.max() + 1 == k
        assert k == 1 or all(len({*classes[labels == own]}) == 1 for own in range(k))
    with pytest.raises(ValueError, match="cuts into 1 to"):
        post.partition(clusters=200)
    assert len(post.plot("tree", Figure().subplots()).lines) == post._tree.size - 1


def test_the_summary_points_to_a_cut_that_is_nearly_as_good():
    x = (
        np.random.default_rng(0).normal(size=(600, 2))
        + np.c_[np.tile([0, 3.2, 30], 200), np.zeros(600)]
    )
    post = pk.fit(x, progress=False)
    assert post.partition().num_clusters == 3 and "partition(clusters=2)" in str(post)


def test_scattered_rows_are_shown_as_such():
    post, classes = fitted("streaks in noise")
    found = post.partition()
    assert found.scattered == (2,) and "scattered rows" in str(post)
    assert (classes[found.labels == 2] == 2).mean() > 0.9


def test_a_cluster_of_one_value_is_no_finding_unless_another_column_sets_it_apart():
    a, b = np.random.default_rng(0).normal(size=(2, 100))
    a[:20], labels = 0.3, (np.arange(100) < 20).astype(int)
    for shift, wanted in (0, [(1, 0)]), (4, []):
        columns = [Column("a", "real", (), a), Column("b", "real", (), b + shift * labels)]
        assert [*constant_clusters(columns, labels)] == wanted
