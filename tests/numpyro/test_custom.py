"""`Custom`, against enumeration, quadrature and conjugate posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import pkjax as pk
from pkjax.components.custom.parameter import Parameter
from pkjax.components.custom.slicing import slot_log_likelihoods
from pkjax.components.groups import Groups
from tests.exactness import POINTS, assert_mean, assert_partitions, run
from tests.reference import exact, hierarchies


def student(loc, scale):
    return dist.StudentT(4, loc, scale)


def robust(loc_scale=2.5):
    return pk.Custom(
        {"loc": dist.Normal(0, loc_scale), "scale": dist.LogNormal(-0.5, 0.5)}, student
    )


EVIDENCE = hierarchies.student_t(4, stats.norm(0, 2.5), stats.lognorm(0.5, scale=np.exp(-0.5)))
EXPOSED = pk.Custom({"rate": dist.LogNormal(0, 1)}, lambda rate, days: dist.Poisson(rate * days))


@jax.jit
def _moves(component, keys, x, labels):
    def chain(key):
        def move(params, key):
            params, exhausted = component.update_params(key, params, Groups(x, labels, 4))
            return params, (params, exhausted)

        return jax.lax.scan(move, component.init_params(key[0], 4, x), key[1:])[1]

    return jax.vmap(chain)(keys)


def draws_given_labels(component, x, labels, chains=64, length=200, warmup=40):
    keys = jax.random.split(jax.random.key(0), (chains, 1 + warmup + length))
    draws, exhausted = _moves(component, keys, np.float32(x), np.int32(labels))
    assert not exhausted[:, warmup:].any()
    return {name: np.float64(value[:, warmup:]) for name, value in draws.items()}


@pytest.mark.slow
def test_student_t_clusters_match_enumeration_and_compile_once():
    post = run(pk.Mixture(pk.PitmanYor(0.3, 1.0), robust()), num_samples=200)
    assert_partitions(post.labels, *exact.posterior(exact.pitman_yor(0.3, 1.0), EVIDENCE, POINTS))

    compiled = []
    listen = lambda event, *_, **__: compiled.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run(pk.Mixture(pk.PitmanYor(0.3, 1.0), robust(4)), num_samples=4, num_warmup=1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in compiled if "backend_compile" in event]


@pytest.mark.thorough
def test_simplex_and_integer_parameters_have_their_posterior():
    base = {"p": dist.Dirichlet(np.array([1.0, 2.0, 3.0])), "k": dist.Poisson(3.0)}

    def by_hand(p, k, centre):  # two independent parts, so that each has a simple posterior
        def log_prob(value):
            return dist.Categorical(p).log_prob(value) + dist.Normal(k, 1.5).log_prob(centre)

        law = dist.Categorical(p)
        law.log_prob = log_prob
        return law

    rows = [[0, -1.0], [0, -1.0], [1, 7.0]]
    draws = draws_given_labels(pk.Custom(base, by_hand), rows, [0, 0, 1], length=100)
    alpha = np.array([[3, 2, 3], [1, 3, 3], [1, 2, 3], [1, 2, 3]])
    log_means = special.digamma(alpha) - special.digamma(alpha.sum(1, keepdims=True))
    assert_mean(np.log(draws["p"]), log_means, worst_error=0.03)
    k = np.arange(40)[:, None]
    p = special.softmax(stats.poisson.logpmf(k, 3) + [2, 1] * stats.norm.logpdf([-1, 7], k, 1.5), 0)
    assert_mean(draws["k"][..., None, :2] == k[:9], p[:9], worst_error=0.02)


def lognormal_means(centre, spread, sizes, **options):
    """Standardised draws of log(median), and their squares, for clusters of the given sizes."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    log_x = centre + np.random.default_rng(0).normal(size=len(labels))
    component = pk.Custom({"median": dist.LogNormal(centre, spread)}, around_median)
    draws = np.log(draws_given_labels(component, log_x, labels, **options)["median"])
    precision = spread**-2.0 + np.bincount(labels, minlength=4)
    mean = (centre * spread**-2.0 + np.bincount(labels, log_x, 4)) / precision
    z = (draws - mean) * np.sqrt(precision)
    return np.stack([z, z**2], -1)


def around_median(median):
    return dist.Normal(jnp.log(median), 1.0)


@pytest.mark.thorough
def test_clusters_of_one_to_a_hundred_thousand_rows():
    z = lognormal_means(0.0, 3.0, [1, 300, 100_000], chains=12, length=15, warmup=20)
    assert_mean(z, [0, 1], worst_error=0.3)


@pytest.mark.slow
def test_a_planted_bug_that_drops_the_jacobian_is_caught(monkeypatch):
    def without_jacobian(self, free):
        return self.law.log_prob(self.constrained(free))

    monkeypatch.setattr(Parameter, "log_density", without_jacobian)
    z = lognormal_means(0.0, 3.0, [1, 2])
    with pytest.raises(AssertionError, match="biased"):
        assert_mean(z, [0, 1])


def normal_row(loc, noise):
    return dist.Normal(loc, noise)


@pytest.mark.parametrize(("spread", "noise"), [(1e-12, 1e-12), (1e12, 1e12), (1e4, 1e-2), (1, 1e3)])
def test_bases_of_any_scale_need_no_tuning(spread, noise):
    component = pk.Custom({"loc": dist.Normal(0.0, spread)}, normal_row)
    loc = draws_given_labels(component, [[noise, noise]], [0])["loc"][..., 0]
    precision = spread**-2.0 + noise**-2.0
    z = (loc - 1 / noise / precision) * np.sqrt(precision)
    assert_mean(np.stack([z, z**2], -1), [0, 1], worst_error=0.03)


def test_an_impossible_row_spoils_only_its_own_slot_where_sums_are_products(monkeypatch):
    def as_on_an_accelerator(*arguments, cpu, default):
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_an_accelerator)
    terms, labels = np.float32([1, -np.inf, 2, np.nan, 3, -np.inf]), np.int32([0, 1, 0, 2, 1, 1])
    totals = jax.jit(lambda: slot_log_likelihoods(terms, labels, 4))()
    assert totals.tolist() == [3, -np.inf, -np.inf, 0]


def test_a_base_with_mass_beyond_float32_is_refused_only_if_the_rows_go_there():
    def check(a, b, rows):
        pk.Custom({"p": dist.Kumaraswamy(a, b)}, coin).units(np.array(rows))

    # The share of 1 - p below 5e-7 is that to the power b: a quarter, and 7 in 10,000.
    with pytest.raises(ValueError, match="of the base of p lies nearer to an end"):
        check(1.0, 0.1, [1.0, 1.0])
    check(1.0, 0.1, [0.0, 0.0])
    check(1.0, 0.5, [1.0, 1.0])


def coin(p):
    return dist.Bernoulli(p)


def test_the_prior_predictive_matches_quadrature():
    x = np.array([-4.0, 0.0, 2.0], np.float32)
    got = jax.jit(pk.Custom.log_prior_predictive)(robust(), x)
    # One draw's coefficient of variation is at most 2.6 here, and there are 4096 draws.
    np.testing.assert_allclose(got, [EVIDENCE(point[None]) for point in x], atol=4 * 2.6 / 64)


def test_covariates_reach_the_likelihood_and_survive_simulation():
    frame = pd.DataFrame({"days": [2.0, 10.0], "visits": [3, 0]})
    x = EXPOSED.encode(frame)
    named = EXPOSED.name_columns(frame)
    assert [column[:2] for column in named.describe_columns(x)] == [
        ("visits", "count"),
        ("days", "covariate"),
    ]
    np.testing.assert_array_equal(named.encode(frame), x)
    params = {"rate": np.array([0.5, 4.0], np.float32)}
    got = jax.jit(pk.Custom.log_likelihood)(EXPOSED, params, np.float32(x))
    np.testing.assert_allclose(got, stats.poisson.logpmf(x[:, :1], x[:, 1:] * [0.5, 4]), rtol=1e-5)

    rows, labels = np.float32(np.tile(x, (500, 1))), np.tile([1, 0], 500)
    drawn = jax.jit(pk.Custom.draw_rows)(EXPOSED, jax.random.key(0), params, labels, rows)
    np.testing.assert_array_equal(drawn[:, 1], rows[:, 1])
    assert_mean(np.reshape(drawn[:, 0], (50, 10, 2)), [8, 5])


def test_rows_may_be_vectors():
    component = pk.Custom({"loc": dist.Normal(np.zeros(2), 1)}, lambda loc: dist.Laplace(loc, 1))
    assert component.row_template(3).shape == (3, 2)
    loc, x = np.float32([[0, 1], [2, 3], [4, 5]]), np.float32([[1, 1], [0, 2]])
    got = jax.jit(pk.Custom.log_likelihood)(component, {"loc": loc}, x)
    np.testing.assert_allclose(got, stats.laplace.logpdf(x[:, None], loc).sum(-1), rtol=1e-5)
    with pytest.raises(ValueError, match=r"rows of shape \(2,\)"):
        component.units(np.zeros(3))


def test_float32_stays_float32_under_x64(x64):
    kernel = pk.kernels.hybrid(pk.Mixture(pk.PitmanYor(0.3, 1.0), robust()), 8)
    key, x = jax.random.key(0), POINTS.astype(np.float32)
    state, _ = jax.eval_shape(lambda: kernel.step(key, kernel.init(key, x), x))
    assert {value.dtype for value in state.params.values()} == {np.dtype(np.float32)}


@pytest.mark.parametrize(
    ("base", "likelihood", "message"),
    [
        ({}, student, "base must be a dict"),
        ({"loc": 3.0}, student, "base of loc must be a NumPyro distribution"),
        ({"mu": dist.Normal()}, student, "must take each of"),
        ({"loc": dist.Normal()}, dist.Normal(), "must be a function"),
        ({"loc": dist.ImproperUniform(dist.constraints.real, (), ())}, student, "proper"),
    ],
)
def test_bad_models_are_refused(base, likelihood, message):
    with pytest.raises(ValueError, match=message):
        pk.Custom(base, likelihood)


@pytest.mark.parametrize(
    ("component", "data", "message"),
    [
        (EXPOSED, [1, 2], r"\['days'\], which the base does not hold"),
        (EXPOSED, [[1, 1], [-2, 1]], "Row 1 .* no density"),
        (EXPOSED, [[1.5, 1], [2, 1]], "Row 0 .* no density"),
        (robust(), 1e7 + POINTS, "float32 is too coarse"),
        (pk.Custom({"a": dist.Uniform(0.5, 2)}, lambda a: dist.Beta(a, 1)), [0.5, 0], "Row 1"),
        (pk.Custom({"a": dist.Normal()}, lambda a: a), [0.5], "must return a NumPyro"),
    ],
)
def test_data_that_do_not_suit_are_refused(component, data, message):
    with pytest.raises(ValueError, match=message):
        pk.sample(pk.Mixture(pk.DirichletProcess(1.0), component), data)
