"""Densities, memberships and model comparison: against exact values, and from the draws."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pkjax._backend.arrays import cast
from pkjax.posterior.predictive import density as predictive
from tests.exactness import POINTS, assert_mean
from tests.posterior.made import BASE, PRIOR, eight_points, family, from_labels, some_draws
from tests.reference import exact
from tests.reference.evidence import log_marginal_likelihood

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NEW = np.array([-9.0, -2.0, 0.1, 3.0, 4.5, 14.0])


def log_evidence(x):
    return log_marginal_likelihood(exact.pitman_yor(*PRIOR), exact.normal(*BASE), x)


def by_group(post, answer):
    """An answer from each of 32 independent groups of chains, for `assert_mean`."""
    return np.array([[answer(some_draws(post, np.s_[g::32]))] for g in range(32)])


def prior_predictive(x, loc, kappa, shape, rate):
    return stats.t.pdf(x, 2 * shape, loc, np.sqrt(rate / shape * (1 + 1 / kappa)))


def terms(post, x):
    """Each slot's part of the density, (chain, draw, point, slot), and the surplus's."""
    loc, scale, weights = (
        a[:, :, None] for a in (*map(post.params.get, ("loc", "scale")), post.weights)
    )
    fresh = post.surplus[..., None] * prior_predictive(x, *BASE)
    return weights * stats.norm.pdf(x[:, None], loc, scale), fresh


def densities(post, x):
    slots, fresh = terms(post, x)
    return slots.sum(-1) + fresh


@pytest.fixture
def few():
    return some_draws(eight_points(), np.s_[:3], 7)


@pytest.fixture
def small_tiles(monkeypatch):
    """Several strips of points and several tiles of draws, neither filling the last."""
    monkeypatch.setattr(predictive, "_MOST_POINTS", 4)
    monkeypatch.setattr(predictive, "_TILE", 5000)


def test_the_density_is_the_ratio_of_marginal_likelihoods():
    post = eight_points(num_samples=2400)  # far from the data, a few draws decide the density
    truth = np.exp([log_evidence(np.append(POINTS, x)) for x in NEW] - log_evidence(POINTS))
    assert_mean(by_group(post, lambda p: p.density(NEW) / truth), 1, worst_error=0.02)

    no_surplus = replace(post, _draws=post._draws._replace(surplus=0 * post.surplus))
    with pytest.raises(AssertionError, match="biased"):
        assert_mean(by_group(no_surplus, lambda p: p.density(NEW) / truth), 1)


def test_lpml_is_the_exact_leave_one_out_score():
    post = eight_points()
    truth = log_evidence(POINTS) - np.array([log_evidence(np.delete(POINTS, i)) for i in range(8)])
    ratios = by_group(post, lambda p: np.exp(truth - p.lpml(pointwise=True)))
    assert_mean(ratios, 1, worst_error=0.015)

    # The usual harmonic mean lets a row lean on the cluster that it has to itself.
    with pytest.raises(AssertionError, match="biased"):
        assert_mean(np.exp(truth) / densities(post, POINTS), 1)


def test_the_density_integrates_to_one(few):
    angle = np.linspace(-np.pi / 2, np.pi / 2, 2001)[1:-1]
    integrand = few.density(3 * np.tan(angle)) * 3 / np.cos(angle) ** 2
    assert np.trapezoid(integrand, angle) == pytest.approx(1, abs=1e-5)


def test_densities_and_scores_follow_from_the_draws(few, small_tiles):
    each = densities(few, NEW)
    np.testing.assert_allclose(few.density(NEW), each.mean((0, 1)), rtol=1e-4)
    np.testing.assert_allclose(few.density(NEW, log=True), np.log(each.mean((0, 1))), atol=1e-4)

    own = densities(few, POINTS)
    np.testing.assert_allclose(few.log_likelihood(), np.log(own).sum(-1), rtol=1e-5)
    waic = np.log(own.mean((0, 1))) - np.log(own).var((0, 1))
    assert few.waic() == pytest.approx(waic.sum(), rel=1e-5)

    slots, fresh = terms(few, POINTS)
    member = few.labels[..., None] == np.arange(slots.shape[-1])
    alone = member & (member.sum(2, keepdims=True) == 1)
    returned = few.weights[:, :, None] * prior_predictive(POINTS, *BASE)[:, None]
    left_out = np.where(alone, returned, slots).sum(-1) + fresh
    assert few.lpml() == pytest.approx(-np.log((1 / left_out).mean((0, 1))).sum(), rel=1e-5)


@pytest.mark.parametrize("loss", ["vi", "binder"])
@pytest.mark.slow
def test_memberships_follow_from_the_draws(few, small_tiles, loss):
    clustering = few.partition(loss)
    slots, fresh = terms(few, NEW)
    member = few.labels[..., None] == np.arange(slots.shape[-1])
    by_row = np.einsum("cdpk,cdik->pi", slots, member / np.maximum(member.sum(2, keepdims=True), 1))
    joint = np.c_[by_row @ np.eye(clustering.num_clusters)[clustering.labels], fresh.sum((0, 1))]
    found = few.predict(NEW, clustering if loss == "binder" else None)
    np.testing.assert_allclose(found, joint / joint.sum(1, keepdims=True), atol=1e-5)


def test_max_draws_spreads_over_the_chains(few):
    middle = densities(few, NEW)[:, few.surplus.shape[1] // 2]
    np.testing.assert_allclose(few.density(NEW, max_draws=3), middle.mean(0), rtol=1e-4)


@pytest.mark.slow
def test_points_come_in_any_form(few):
    many = few.density([1, 2])
    assert isinstance(few.density(1), float)
    assert few.density(1) == pytest.approx(many[0])
    assert few.density([1]).shape == (1,)
    assert np.shape(few.density_band(1)) == (2,)
    assert few.predict(1).shape == few.predict([1]).shape[1:]
    for points in (pd.Series([1, 2]), np.array([[1], [2]]), jax.numpy.array([1.0, 2.0])):
        np.testing.assert_array_equal(few.density(points), many)
    assert -1e3 < few.density(1e14, log=True) < -100
    assert few.predict(1e14)[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: p.density([]), "empty"),
        (lambda p: p.density([0, np.nan]), "row 1"),
        (lambda p: p.density([0, 1e300]), "row 1"),
        (lambda p: p.density(np.zeros((3, 2))), "2 columns"),
        (lambda p: p.density_band([0], 95), "prob"),
        (lambda p: p.lpml(max_draws=0), "max_draws"),
        (lambda p: p.predict([0], clustering=[0] * 8), "partition"),
        (lambda p: p.conditional_mean([0]), "only one column"),
    ],
)
def test_bad_requests_are_named(few, call, words):
    with pytest.raises(ValueError, match=words):
        call(few)


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1.0), (0.0, 1e-10), (0.0, 1e10)])
@pytest.mark.slow
def test_answers_are_in_the_users_units(shift, scale):
    plain, moved = eight_points(), eight_points(shift, scale)
    ours = by_group(moved, lambda p: p.density(NEW * scale + shift) * scale)
    theirs = by_group(plain, lambda p: p.density(NEW))
    assert_mean(ours, theirs.mean((0, 1)), truth_error=theirs.std((0, 1)) / 32**0.5)

    few = some_draws(moved, np.s_[:3], 7)
    loc, spread = few.params["loc"][:, :, None], few.params["scale"][:, :, None]
    slots = few.weights[:, :, None] * stats.norm.pdf(few.data[:, None], loc, spread)
    own = slots.sum(-1) + few.surplus[..., None] * prior_predictive(POINTS, *BASE) / scale
    np.testing.assert_allclose(few.log_likelihood(), np.log(own).sum(-1), atol=1e-3)


@pytest.mark.slow
def test_one_row_scores_its_prior_predictive_in_float64_whatever_the_setting():
    post = from_labels([[[0]]], np.array([0.7]))
    post = replace(post, _draws=cast(post._draws, np.float64))
    assert post.lpml() == pytest.approx(np.log(prior_predictive(0.7, *BASE)), rel=1e-10)
    assert post.partition().certainty == post.similarity()[0] == [1.0]
    assert np.isfinite([post.waic(), *post.density_band(0.0), *post.predict(0.0)]).all()


@pytest.mark.slow
def test_regression_means_and_densities_follow_from_the_draws():
    post, dose = family("regression"), 1e9 + np.array([0.0, 4.0, 9.0])
    base, params = post.model.component, post.params
    lines = params["intercept"][..., None] + params["slopes"] * dose
    each = (post.weights[..., None] * lines).sum(2) + post.surplus[..., None] * base.loc
    np.testing.assert_allclose(post.conditional_mean(dose), each.mean((0, 1)), rtol=1e-4)
    lower, upper = post.conditional_mean_band({"dose": dose}, 0.9)
    assert ((lower < each.mean((0, 1))) & (each.mean((0, 1)) < upper)).all()
    assert isinstance(post.conditional_mean(dose[0]), float)

    effect = np.linspace(-300, 340, 4001) * 1e-10
    density = post.density({"dose": np.full(len(effect), dose[1]), "effect": effect})
    assert np.trapezoid(density, effect) == pytest.approx(1, abs=1e-4)
    assert np.trapezoid(density * effect, effect) == pytest.approx(each[..., 1].mean(), rel=1e-3)


@pytest.mark.thorough
def test_mixed_columns_with_missing_cells_give_probabilities():
    post = family("mixed")
    cells = [(np.nan, level, visits) for level in ("no", "$y^$") for visits in range(200)]
    chances = post.density(pd.DataFrame(cells, columns=["$x_1$", "a_b^", "visits"]))
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    assert post.density([np.nan, "no", 3]) == pytest.approx(chances[3], rel=1e-5)
    labels = post.partition().labels
    assert post.predict([[0.0, "no", 2], [8.0, "$y^$", 11]]).argmax(1).tolist() == [*labels[:2]]
    assert post.lpml() == pytest.approx(post.waic(), abs=3)
    assert any(name.endswith(".probs") for name in post.params)


@pytest.mark.thorough
def test_a_custom_family_has_its_density():
    post, x = family("custom"), np.array([-1.0, 4.0, 8.0])
    grid = np.linspace(-40, 48, 2001)
    fresh = np.trapezoid(stats.t.pdf(x[:, None] - grid, 4) * stats.norm.pdf(grid, 4, 5), grid)
    slots = post.weights[..., None] * stats.t.pdf(x - post.params["loc"][..., None], 4)
    each = slots.sum(2) + post.surplus[..., None] * fresh
    # The surplus holds 3%, and its share is a mean over 4096 draws.
    np.testing.assert_allclose(post.density(x), each.mean((0, 1)), atol=5e-4)
    assert post.predict(x).sum(1) == pytest.approx(1)
