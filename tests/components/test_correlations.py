"""The correlation matrix that a base's slants stand for."""

import numpy as np
import pytest

import pkjax as pk
from pkjax.components.maths.correlations import correlations, num_pairs


@pytest.mark.parametrize("d", [2, 3, 8])
def test_any_slants_give_a_correlation_matrix(d):
    slants = (
        np.random.default_rng(d).normal(size=(200, num_pairs(d))) * np.logspace(-2, 1, 200)[:, None]
    )
    found = correlations(slants, d)
    np.testing.assert_allclose(found, found.mT)
    assert (found.diagonal(0, 1, 2) == 1).all()
    assert np.linalg.eigvalsh(found).min() > 0.0009
    np.testing.assert_allclose(found[0][np.tril_indices(d, -1)], slants[0], atol=2e-3)


def test_the_order_of_the_columns_does_not_matter():
    random, below = np.random.default_rng(0), np.tril_indices(5, -1)
    pairs, order = random.normal(size=(5, 5)), np.ix_(*[random.permutation(5)] * 2)
    pairs += pairs.T
    np.testing.assert_allclose(
        correlations(pairs[order][below], 5), correlations(pairs[below], 5)[order]
    )


@pytest.mark.parametrize(("d", "slants"), [(3, [0.1, 0.2]), (2, 0.1), (1, [])])
def test_slants_of_the_wrong_shape_are_refused(d, slants):
    with pytest.raises(ValueError, match="slants"):
        pk.MultivariateNormal(np.zeros(d), 1, 5, np.eye(d), slants=slants)


@pytest.mark.parametrize(("d", "learned"), [(1, False), (2, True), (8, True), (9, False)])
def test_they_are_learned_for_a_few_columns(d, learned):
    x = np.random.default_rng(0).normal(size=(40, d))
    assert ("slants" in pk.MultivariateNormal.from_data(x, learn=True).hyperpriors) == learned
