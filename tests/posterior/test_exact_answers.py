"""`cdf`, `draw` and `impute` against ratios of exact marginal likelihoods."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import pkjax as pk
from pkjax.components.distributions import normal as normal_laws
from tests.exactness import assert_mean, run
from tests.posterior.made import PLAIN, PRIOR, some_draws
from tests.reference import exact, families, latent
from tests.reference.evidence import log_marginal_likelihood

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

nan = np.nan
JOINT = ([0.0, 0.5], 0.5, 6.0, [[2.0, 1.2], [1.2, 2.0]])
# Two correlated measurements, a count and a category.
ROWS = np.array([[-2.0, -1.5, 0, 0], [-1.4, nan, 1, nan], [1.5, 2.4, nan, 1], [2.2, 2.0, 5, 1]])
OTHERS = families.by_column(families.poisson(2, 1), families.categorical(3, 0.5))
NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)


def by_group(post, answer):
    return np.array([[answer(some_draws(post, np.s_[g::32]))] for g in range(32)])


def line(centre, top=np.inf):
    """Nodes and weights for an integral up to `top`, of a density with tails like Student's."""
    half = (np.arctan((top - centre) / 2) + np.pi / 2) / 2
    angles = half * (NODES + 1) - np.pi / 2
    return centre + 2 * np.tan(angles), 2 * half * WEIGHTS / np.cos(angles) ** 2


@cache
def pair(cells):
    """The evidence of some rows' measurements, of which one second may be missing."""
    x = np.frombuffer(cells).reshape(-1, 2)
    if not np.isnan(x).any():
        return exact.multivariate_normal(*map(np.array, JOINT))(x)
    nodes, weights = line(0.0)
    return np.log(weights @ np.exp([pair(np.nan_to_num(x, nan=v).tobytes()) for v in nodes]))


def marginal(x):
    def evidence(rows):
        measured = rows[~np.isnan(rows[:, 0]), :2]
        return (pair(measured.tobytes()) if len(measured) else 0) + OTHERS(rows[:, 2:])

    return np.exp(log_marginal_likelihood(exact.pitman_yor(*PRIOR), evidence, x))


def ratios(x, cell, values):
    """The density of each of `values` in one cell of `x`, given the data."""
    x, found = x.copy(), []
    for x[cell] in values:
        found.append(marginal(x))
    return np.array(found) / marginal(ROWS)


@cache
def mixed():
    parts = [
        pk.MultivariateNormal(*JOINT, missing="integrate"),
        pk.Poisson(2, 1, missing="integrate"),
        pk.Categorical(3, 0.5, missing="integrate"),
    ]
    model = pk.Mixture(pk.PitmanYor(*PRIOR), pk.Product(parts))
    return run(model, ROWS, sampler=PLAIN, capacity=6, num_samples=400)


def test_impute_gives_the_exact_posterior_means(monkeypatch):
    (nodes, weights), counts = line(0.0), np.arange(30.0)
    truth = [
        weights * nodes @ ratios(ROWS, (1, 1), nodes),
        counts @ ratios(ROWS, (2, 2), counts),
    ]

    def means(post):
        return post.impute()[[1, 2], [1, 2]]

    assert_mean(by_group(mixed(), means), truth, worst_error=0.02)
    filled, seen = mixed().impute(), ~np.isnan(ROWS)
    assert filled[1, 3] == ratios(ROWS, (1, 3), [0, 1, 2]).argmax()
    assert (filled[seen] == ROWS[seen]).all()

    monkeypatch.setattr(normal_laws.NormalDistributions, "_condition", lambda *_: None)
    with pytest.raises(AssertionError, match="biased"):
        assert_mean(by_group(mixed(), means), truth)


def test_the_cdf_and_the_draws_follow_the_exact_predictive():
    longer, tops = np.r_[ROWS, [[nan] * 4]], [-4.0, 0.3]
    counts = ratios(longer, (4, 2), np.arange(5.0)).cumsum()
    truth = np.r_[[first_cdf(top) for top in tops], counts]

    def cdfs(post):
        return np.r_[post.cdf(tops, 0), post.cdf(np.arange(5), 2)]

    post = mixed()
    assert_mean(by_group(post, cdfs), truth, worst_error=0.003)
    seeds = np.random.default_rng(0)
    rows = by_group(post, lambda own: own.draw(2000, seed=seeds))[:, 0]
    events = rows[..., :1] <= tops, rows[..., 2:3] <= np.arange(5), rows[..., 3:] == [0, 1, 2]
    levels = ratios(longer, (4, 3), [0, 1, 2])
    assert_mean(np.concatenate(events, -1), np.r_[truth, levels], worst_error=0.004)

    no_surplus = replace(post, _draws=post._draws._replace(surplus=0 * post.surplus))
    with pytest.raises(AssertionError, match="biased"):
        assert_mean(by_group(no_surplus, cdfs), truth)


def first_cdf(top):
    """Of the first measurement. An inverse Wishart's first variance knows only its own column."""
    loc, kappa, df, scale = JOINT
    alone = exact.normal(loc[0], kappa, (df - 1) / 2, scale[0][0] / 2)
    nodes, weights = line(0.0, top)

    def evidence(members):
        rows = ROWS[members[members < len(ROWS)]]
        old = pair(rows[:, :2].tobytes()) + OTHERS(rows[:, 2:]) if len(rows) else 0
        if len(ROWS) not in members:
            return old
        gains = [alone(np.append(rows[:, 0], node)) for node in nodes]
        return old + np.log(weights @ np.exp(gains)) - (alone(rows[:, 0]) if len(rows) else 0)

    whole = log_marginal_likelihood(exact.pitman_yor(*PRIOR), evidence, np.arange(len(ROWS) + 1))
    return np.exp(whole) / marginal(ROWS)


@pytest.mark.thorough
def test_cells_are_imputed_exactly_beside_ratings():
    first, edges = [-2.0, nan, 1.5, 2.2], [-np.inf, 0.5, 1.5, np.inf]
    ratings = [0, 2, nan, 1]
    family = pk.MultivariateNormal(*JOINT, missing="integrate", kinds=["measurement", range(3)])
    model = pk.Mixture(pk.PitmanYor(*PRIOR), family)
    post = run(model, np.c_[first, ratings], sampler="collapsed", capacity=6)

    def weight(first, ratings):
        bounds = [(-np.inf, np.inf) if r != r else edges[r : r + 2] for r in ratings]
        evidence = latent.bivariate_cells(*JOINT, first, bounds)
        return np.exp(latent.log_marginal(exact.pitman_yor(*PRIOR), [evidence], np.arange(4)))

    nodes, weights = line(1.0)
    weights = weights * [weight([-2.0, node, 1.5, 2.2], ratings) for node in nodes]
    chances = [weight(first, [0, 2, rating, 1]) for rating in range(3)]
    truth = np.average(nodes, weights=weights), np.average(range(3), weights=chances)
    means = by_group(post, lambda own: own.impute()[[1, 2], [0, 1]])
    assert_mean(means, truth, truth_error=0.002, worst_error=0.02)


@pytest.mark.thorough
def test_a_regression_has_the_exact_cdf():
    base = (0.5, 0.3, 3.0, 1.0, np.array([0.2]), np.array([2.0]), np.array([1.0]))
    x = np.array([[0.0, 0.1], [1.0, 1.2], [2.0, 1.9], [1.5, -2.0]])
    family = pk.LinearRegression(*base)
    post = run(pk.Mixture(pk.PitmanYor(*PRIOR), family), x, sampler=PLAIN, capacity=6)

    def weight(rows):
        evidence = families.regression(*base, response=1)
        return np.exp(log_marginal_likelihood(exact.pitman_yor(*PRIOR), evidence, rows))

    new, truth = np.array([[3.0, 2.0], [-1.0, -3.0]]), []
    for covariate, top in new:
        nodes, weights = line(0.0, top)
        truth.append(weights @ [weight(np.r_[x, [[covariate, y]]]) for y in nodes] / weight(x))
    assert_mean(by_group(post, lambda own: own.cdf(new)), truth, worst_error=0.003)
