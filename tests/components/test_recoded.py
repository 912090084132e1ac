"""Point masses, censored and coarsely rounded cells, and projections, against their definitions."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import special, stats

import pkjax as pk
from pkjax.components.recoded.bounds import Bounds
from pkjax.components.recoded.columns import Dummies, Hurdles
from pkjax.components.recoded.factors import Factors
from pkjax.components.recoded.family import RecodedFamily
from pkjax.components.recoded.logarithms import Logarithms
from tests.exactness import assert_partitions, run

# A point mass at zero, all below -1 written as -1.5, and whole numbers from 2 rounded to 2.
X = np.array([0.0, 0.0, -1.5, 0.7, 2.0, 3.1])
CELLS = [None, None, (-np.inf, -1.0), (0.695, 0.705), (1.0, 3.0), (3.095, 3.105)]
BOUNDS = Bounds(((0, -1.5, -1.0, -1),), ((0, 2.0, 2.0, 0.01),))


@cache
def evidence(rows):
    """By quadrature over the base's quantiles, and the beta function for the point mass."""
    u = (np.arange(700) + 0.5) / 700
    sd = stats.gamma.ppf(u, 3, scale=1 / 2)[:, None] ** -0.5
    mean, total = sd / 0.3**0.5 * stats.norm.ppf(u), 1.0
    for low, high in (cells := [CELLS[row] for row in rows if CELLS[row]]):
        total = total * (special.ndtr((high - mean) / sd) - special.ndtr((low - mean) / sd))
    return np.mean(total) * special.beta(1 + len(cells), 1 + len(rows) - len(cells))


@cache
def enumerated():
    n, counts, together = len(X), np.zeros(len(X)), 0
    for labels in map(np.array, product(*(range(k + 1) for k in range(n)))):
        if (labels[1:] <= np.maximum.accumulate(labels)[:-1] + 1).all():
            blocks = [tuple(np.flatnonzero(labels == k)) for k in range(labels.max() + 1)]
            weight = np.prod([special.gamma(len(rows)) * evidence(rows) for rows in blocks])
            counts[len(blocks) - 1] += weight
            together += weight * (labels[:, None] == labels)
    return counts / counts.sum(), together / counts.sum()


def labels_under(bounds):
    number = pk.Normal(0, 0.3, 3, 2, resolution=0.01, missing="integrate")
    family = pk.Product([number, pk.Categorical(2)], [[0], [1]])
    recoded = RecodedFamily(pk.Normal(0, 1, 1, 1), (Hurdles(((0, (0.0,)),)), bounds), family)
    return run(pk.Mixture(pk.DirichletProcess(1.0), recoded), X, capacity=8).labels


def test_point_masses_censoring_and_coarse_cells_have_the_enumerated_posterior():
    assert_partitions(labels_under(BOUNDS), *enumerated())


@pytest.mark.parametrize("wrong", [Bounds((), BOUNDS.grids), Bounds(BOUNDS.limits, ())])
def test_cells_that_are_taken_as_written_are_caught(wrong):
    with pytest.raises(AssertionError, match="biased"):
        assert_partitions(labels_under(wrong), *enumerated())


def test_a_projection_gives_the_density_of_its_factor_model_with_gaps_too():
    random = np.random.default_rng(0)
    loadings, inner = np.linalg.qr(random.normal(size=(12, 2)))[0], np.array([[4, 1], [1, 3.0]])
    centre, spread = random.normal(size=12), random.uniform(1, 3, 12)
    step = Factors(tuple(range(12)), centre, spread, loadings, 0.4, inner)
    whole = loadings @ inner @ loadings.T + 0.4 * (np.eye(12) - loadings @ loadings.T)
    whole *= np.outer(spread, spread)
    x = random.multivariate_normal(centre, whole, 3)
    x[1, 3] = x[2, [0, 5]] = np.nan
    found = step.log_density(x) + stats.multivariate_normal(cov=inner).logpdf(step.forward(x))
    for row, seen, own in zip(x, ~np.isnan(x), found, strict=True):
        law = stats.multivariate_normal(centre[seen], whole[np.ix_(seen, seen)])
        assert own == pytest.approx(law.logpdf(row[seen]))


def test_logarithms_give_the_density_of_a_shifted_log_normal():
    step = Logarithms((0, 2), np.array([0.0, 0.5]), np.ones(2))
    x = np.array([[2.0, -1, 0.0], [0.3, 4, np.nan], [0.0, 1, 1], [1, 1, -0.1]])
    found = step.log_density(x) + np.nansum(stats.norm.logpdf(step.forward(x)), 1)
    each = [stats.lognorm(1), stats.norm(), stats.lognorm(1, loc=-0.5)]
    truth = np.nansum([law.logpdf(cells) for law, cells in zip(each, x.T, strict=True)], 0)
    np.testing.assert_allclose(found, [*truth[:2], -np.inf, -np.inf])
    np.testing.assert_allclose(step.backward(None, step.forward(x[:2])), x[:2], atol=1e-15)


def test_dummies_go_to_one_category_and_back():
    step, x = Dummies(((0, 2),)), np.array([[1, 5, 0], [0, 6, 1], [0, 7, 0.0]])
    assert step.forward(x).tolist() == [[0, 5], [1, 6], [2, 7]]
    assert (step.backward(None, step.forward(x)) == x).all()
    assert step.log_density(np.array([[1, 5, 1.0]])) == -np.inf
