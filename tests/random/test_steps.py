"""The slice, rejection and Metropolis-Hastings steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, stats

import pkjax as pk
from tests.exactness import FALSE_ALARM

DRAWS = 40_000


def keys(count=DRAWS):
    return jax.random.split(jax.random.key(0), count)


def assert_follows(draws, cdf):
    assert stats.kstest(np.float64(draws), cdf).pvalue > FALSE_ALARM


def two_humps(x):
    return jnp.logaddexp(jnp.log(0.7) - x * x / 2, jnp.log(0.3 / 0.2) - ((x - 3) / 0.2) ** 2 / 2)


@pytest.mark.parametrize("max_steps", [1, 3, 16])
def test_slice_keeps_its_target_whether_or_not_the_budget_is_met(max_steps):
    rng = np.random.default_rng(0)
    start = np.where(rng.random(DRAWS) < 0.7, rng.normal(0, 1, DRAWS), rng.normal(3, 0.2, DRAWS))

    def step(x, key):
        return pk.random.slice_step(key, two_humps, x, 0.6, max_steps=max_steps)

    end, exhausted = jax.jit(lambda x: lax.scan(step, x, keys(10)))(np.float32(start))
    assert not exhausted.any()
    assert np.abs(end - start).mean() > 0.2
    assert_follows(end, lambda x: 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x, 3, 0.2))


def test_slice_finds_its_target_under_vmap_and_takes_nan_as_outside():
    def chain(key):
        step = lambda x, key: pk.random.slice_step(key, lambda x: 2 * jnp.log(x) - x, x)  # noqa: E731
        return lax.scan(step, 20.0, jax.random.split(key, 30))[0]

    assert_follows(jax.jit(jax.vmap(chain))(keys(5000)), stats.gamma(3).cdf)


def test_slice_reports_when_shrinkage_meets_its_bound():
    x, exhausted = pk.random.slice_step(keys(1)[0], lambda x: -1e12 * x * x, 0.0, max_shrinks=2)
    assert exhausted and x == 0


def in_disc(key):
    point = jax.random.uniform(key, (2,), minval=-1)
    return point, (point**2).sum() < 1


@pytest.mark.parametrize("tries", [1, 3])
def test_rejection_gives_the_accepted_law(tries):
    draw = jax.jit(jax.vmap(lambda key: pk.random.rejection_sample(key, in_disc, tries=tries)))
    points, exhausted = draw(keys())
    assert not exhausted.any()
    assert_follows((points**2).sum(1), stats.uniform.cdf)


def test_rejection_reports_its_bound_unless_no_draw_was_needed():
    def exhausted(key, needed):
        return pk.random.rejection_sample(key, in_disc, max_passes=2, needed=needed)[1]

    needed = np.arange(DRAWS) % 2 == 0
    flags = np.asarray(jax.jit(jax.vmap(exhausted))(keys(), needed))
    assert not flags[~needed].any()
    assert stats.binomtest(flags.sum(), DRAWS // 2, (1 - np.pi / 4) ** 2).pvalue > FALSE_ALARM


@jax.jit
def surplus_chains(log_tilt):
    def step(log_v, key):
        log_weight = lambda log_v: -8 * jnp.logaddexp(0, log_v)  # noqa: E731
        return pk.random.surplus_mh_step(key, log_weight, log_v, 0.5, log_tilt)[:2]

    return lax.scan(step, jnp.full(5000, -2.0), keys(60))


@pytest.mark.parametrize("log_tilt", [-np.inf, 0.5, 1.8])
def test_the_surplus_step_finds_its_target(log_tilt):
    grid = np.linspace(-8, 6, 4001)
    density = stats.levy.pdf(np.exp(grid), scale=0.5) * np.exp(grid) / (1 + np.exp(grid)) ** 8
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    log_v, rates = surplus_chains(np.float32(log_tilt))
    assert 0.1 < rates.mean() < 1
    assert_follows(log_v, lambda points: np.interp(points, grid, cdf / cdf[-1]))
