"""After `pk.fit`, the best clustering is not a hedge that is unlike the draws."""

import numpy as np

from pkjax.posterior.draws import Fitted
from tests.posterior.made import from_labels


def drawn_with_last(homes):
    labels = np.tile(np.arange(94) // 30, (1, len(homes), 1))
    labels[0, :, 90:] = np.array(homes).reshape(len(homes), -1)
    return labels


def after_fit(labels):
    return from_labels(labels, fit=Fitted({}, merge=False, budget=5)).partition()


def test_rows_that_could_be_in_any_cluster_go_to_their_likeliest():
    homes = np.array([0] * 8 + [1] * 6 + [2] * 6)
    random = np.random.default_rng(0)
    labels = drawn_with_last(np.stack([random.permutation((homes + i) % 3) for i in range(4)], 1))
    assert from_labels(labels).partition().num_clusters > 3  # the least loss, as `pk.sample` gives
    found = after_fit(labels)
    assert found.num_clusters == 3
    assert found.labels[90:].tolist() == found.labels[[0, 30, 60, 0]].tolist()
    np.testing.assert_allclose(found.certainty[90:], 0.4, atol=0.03)


def test_a_small_cluster_that_most_draws_have_stays():
    assert after_fit(drawn_with_last([3] * 6 + [0] * 4)).sizes.tolist() == [30, 30, 30, 4]
    lone = drawn_with_last([[0, 0, 0, 3]] * 6 + [[0, 0, 0, 1]] * 4)
    assert after_fit(lone).sizes.tolist() == [33, 30, 30, 1]


HALVES = np.arange(100) // 50


def with_a_doubtful_border(parted, together):
    """Draws that each have a fifth of the rows on the wrong side, and draws of one cluster."""
    wrong = np.random.default_rng(0).random((parted, 100)) < 0.2
    return np.r_[HALVES ^ wrong, np.zeros((together, 100), int)][None]


def test_two_clusters_with_a_doubtful_border_are_not_shown_as_one():
    labels = with_a_doubtful_border(40, 10)
    assert from_labels(labels).partition().num_clusters == 1  # the least loss
    found = after_fit(labels)
    assert (found.labels == found.labels[0]).tolist() == (HALVES == 0).tolist()
    assert found.certainty.mean() < 0.7


def test_clusters_that_only_half_the_draws_have_are_not_shown():
    assert after_fit(with_a_doubtful_border(25, 25)).num_clusters == 1


def test_draws_that_part_the_rows_in_unrelated_ways_give_one_cluster():
    labels = np.random.default_rng(0).integers(2, size=(1, 50, 100))
    assert after_fit(labels).num_clusters == 1
