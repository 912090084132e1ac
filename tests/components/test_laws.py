"""Each family's densities and draws, against independent closed forms, in any units."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pkjax as pk
from pkjax._backend.arrays import cast
from pkjax.components.groups import Groups
from pkjax.components.maths.densities import log_gamma_peak
from pkjax.components.moments import Moments, pool, temper
from pkjax.components.units import Units
from tests.components.cases import CASES

KEY_SEED, SLOTS = 0, 256


@jax.jit
def probe(component, x):
    """All rows in slot 0, and the other slots empty. One program serves most tests."""
    statistics = component.statistics(Groups(x, jnp.zeros(len(x), jnp.int32), SLOTS))
    params = component.draw_posterior(jax.random.key(KEY_SEED), statistics)
    log_like = component.log_likelihood(params, x)
    both = jax.tree.map(lambda *a: jnp.stack(a), statistics, component.no_statistics(SLOTS, x))
    posterior, base = jax.vmap(component.log_posterior, (None, 0))(params, both)
    return params, log_like, log_like[:, 0].sum() + base[0] - posterior[0]


def in_working_units(component, data):
    x = component.encode(data)
    units = component.units(x)
    working = cast((component.in_units(units), units.apply(x)), np.float32)
    return working, units, component.log_jacobian(x, units)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_bayes_rule_gives_the_marginal_likelihood_in_any_units(name):
    component, x, evidence = CASES[name]
    kinds = np.array([column.kind for column in component.describe_columns(x)])
    movable = np.isin(kinds, ["real", "covariate"]).reshape(x.shape[1:])
    for shift, scale in [(0, 1), (1e9, 1), (0, 1e-10), (0, 1e10)]:
        change = Units(np.where(movable, -shift, 0.0), np.where(movable, 1 / scale, 1.0))
        moved = component.in_units(change)
        working, units, log_jacobian = in_working_units(moved, change.apply(x))
        params, log_like, log_evidence = jax.device_get(probe(*working))
        log_jacobian += component.log_jacobian(x, change)
        assert log_evidence + log_jacobian.sum() == pytest.approx(evidence(x), abs=2e-3)
        # The parameters, taken back to the first units, give the same likelihood.
        params = moved.convert(cast(params, np.float64), units.inverse())
        params = component.convert(params, change.inverse())
        again = jax.jit(type(component).log_likelihood)(*cast((component, params, x), np.float32))
        np.testing.assert_allclose(again[:, 0], log_like[:, 0] + log_jacobian, atol=2e-3)


@pytest.mark.parametrize(
    "name",
    [n if n in ("Normal", "Product") else pytest.param(n, marks=pytest.mark.slow) for n in CASES],
)
def test_prior_predictive_is_one_rows_marginal_likelihood(name):
    component, x, evidence = CASES[name]
    found = jax.jit(type(component).log_prior_predictive)(*cast((component, x), np.float32))
    np.testing.assert_allclose(found, [evidence(row[None]) for row in x], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_drawn_rows_have_the_expected_statistics(name):
    component, x = cast(CASES[name][:2], np.float32)
    many = np.repeat(np.nan_to_num(x), 20_000, axis=0)

    @jax.jit
    def both(x, many):
        labels = jnp.zeros(len(many), jnp.int32)
        params = component.typical_params(component.statistics(Groups(x, labels[: len(x)], 1)))
        rows = component.draw_rows(jax.random.key(KEY_SEED), params, labels, many)
        seen = component.statistics(Groups(rows, labels, 1))
        per_row = jnp.full(1, 1 / len(many))
        return temper(seen, per_row), temper(component.expected_statistics(params, seen), per_row)

    # Means and variances are at most 5 here, so their standard errors are under 0.01.
    for seen, expected in zip(*map(jax.tree.leaves, both(x, many)), strict=True):
        np.testing.assert_allclose(seen, expected, atol=0.04)


def odd_tables():
    a, b, c = np.random.default_rng(0).normal(size=(3, 7))
    outlier = np.column_stack([a, b, c])
    outlier[3] = [1e6, 2e6, -1e6]
    return {
        "outlier": outlier,
        "equal rows": np.full((7, 3), 4.2),
        "constant column": np.column_stack([a, b, 0 * c + 1e9]),
        "collinear columns": np.column_stack([a, 2 * a, 1 - a]),
        "scales 1e12 apart": np.column_stack([1e-6 * a, 1e6 * b, c]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("family", [pk.Normal, pk.MultivariateNormal, pk.LinearRegression])
def test_odd_tables_and_vague_bases_give_finite_answers(family):
    plain = np.random.default_rng(1).normal(size=(7, 3))
    vague = {"df": 2.001} if family is pk.MultivariateNormal else {"shape": 0.001, "rate": 0.001}
    for name, x in odd_tables().items():
        bases = [family.from_data(x), family.from_data(x, **vague)]
        for base in bases + [family.from_data(plain)] * (name == "outlier"):
            working, units, _ = in_working_units(base, x)
            params, log_like, _ = jax.device_get(probe(*working))
            shown = base.present(base.convert(params, units.inverse()))
            assert all(np.isfinite(value).all() for value in shown.values()), (name, base)
            assert np.isfinite(log_like[:, 0]).all() and not np.isnan(log_like).any(), (name, base)


def test_poisson_keeps_its_digits_at_large_counts():
    x, log_rate = np.float32([0, 3, 1e6, 1_002_000, 1e7]), np.log(np.float32([2.5, 1e6, 1.0002e7]))
    found = jax.jit(pk.Poisson(1, 1).log_likelihood)({"log_rate": log_rate}, x)
    truth = stats.poisson.logpmf(np.float64(x)[:, None], np.exp(np.float64(log_rate)))
    np.testing.assert_allclose(found, truth, rtol=1e-4, atol=5e-3)


def test_covariance_is_shown_as_the_inverse_of_the_whiteners_square():
    whitener = np.array([[2e6, 0], [3e6, 5e-6]])
    base = pk.MultivariateNormal(0, 1, 3, np.eye(2))
    covariance = base.present({"loc": np.zeros(2), "whitener": whitener})["covariance"]
    np.testing.assert_allclose(whitener @ covariance @ whitener.T, np.eye(2), atol=1e-9)


@given(st.floats(-12, 20))
def test_the_gamma_densitys_constant(log_shape):
    shape = np.float32(np.exp(log_shape))
    with mpmath.workdps(40):
        a = mpmath.mpf(float(shape))
        truth = float(a * mpmath.log(a) - a - mpmath.loggamma(a))
    assert float(jax.jit(log_gamma_peak)(shape)) == pytest.approx(truth, abs=1e-5)


@jax.jit
def pooled_and_unpooled(first, second, whole):
    return pool(first, second) + pool(whole, temper(second, -jnp.ones(1)))


@given(st.integers(0, 1000), st.integers(2, 10))
def test_pooled_moments_are_those_of_all_the_rows(seed, cut):
    def moments(rows):
        mean = rows.mean(0, keepdims=True)
        return Moments(
            np.full((1, 1), len(rows) * 1.0), mean, ((rows - mean).T @ (rows - mean))[None]
        )

    x = np.random.default_rng(seed).normal(3, 1, (12, 2))
    both = pooled_and_unpooled(moments(x[:cut]), moments(x[cut:]), moments(x))
    for found, truth in zip(both, moments(x) + moments(x[:cut]), strict=True):
        np.testing.assert_allclose(found, truth, atol=1e-4)
