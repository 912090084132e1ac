"""The latent and the masses given a partition, against closed forms and quadrature."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import pkjax as pk
from pkjax.priors.base import log_occupied_mass
from tests.exactness import FALSE_ALARM, assert_mean

pytestmark = pytest.mark.slow

NGG = pk.NormalizedGeneralizedGamma
DRAWS = 1000
N = 10**6
FEW, MANY = (N - 1000, 1000), (N - 1000 - 14, 1000) + (1,) * 14


def padded(sizes):
    return np.array([*sizes, *[0] * (16 - len(sizes))], np.int32)


def assert_law(draws, cdf):
    assert stats.kstest(np.asarray(draws, float), cdf).pvalue > FALSE_ALARM


def grid_cdf(grid, log_density):
    cumulative = integrate.cumulative_trapezoid(special.softmax(log_density), initial=0)
    return partial(np.interp, xp=grid, fp=cumulative / cumulative[-1])


def run_latent(prior, counts):
    """Independent chains' last latents; fresh draws; and those after a trip through raw masses."""

    def one(key):
        keys = jax.random.split(key, 64)
        moved, flags = jax.lax.scan(
            lambda latent, key: prior.update_latent(key, latent, counts, N),
            prior.init_latent(counts, N),
            keys[4:],
        )
        fresh, first = prior.draw_latent(keys[0], counts, N)
        masses, second = prior.draw_log_masses(keys[1], fresh, jnp.maximum(counts, 1))
        *raw, third = prior.to_raw(keys[2], fresh, masses, counts, N)
        back, _, fourth = prior.from_raw(keys[3], *raw, counts, N)
        log_total = jnp.logaddexp(log_occupied_mass(raw[0], counts), raw[1])
        return (moved, fresh, back), log_total, flags.any() | first | second | third | fourth

    return jax.vmap(one)(jax.random.split(jax.random.key(0), DRAWS))


compiled_run_latent = jax.jit(run_latent)


@pytest.mark.parametrize("sizes", [FEW, MANY], ids=len)
@pytest.mark.parametrize(("sigma", "tau"), [(0.02, 0), (0.02, 3), (0.5, 1), (0.97, 0.1)])
@pytest.mark.thorough
def test_generalized_gamma_at_a_million_rows(sigma, tau, sizes):
    latents, _, exhausted = compiled_run_latent(NGG(sigma, tau).with_arrays(), padded(sizes))
    log_x = np.linspace(-12, 14, 200_001)
    power = np.exp(log_x) + tau
    log_density = log_x + (len(sizes) - 1) * np.log(power) - power
    log_density += (N - 1) * np.log1p(-((tau / power) ** (1 / sigma)))
    assert not exhausted.any()
    for latent in latents:
        assert_law(latent, grid_cdf(log_x, log_density))


@pytest.mark.parametrize(("a", "b"), [(0.01, 0.05), (1, 2), (300, 40)])
@pytest.mark.thorough
def test_log_beta_total_mass_at_a_million_rows(a, b):
    # So many rows fix the two weights, and leave a surplus so small that f(V) ∝ V^(b-1).
    latents, log_total, exhausted = compiled_run_latent(pk.LogBeta(a, b).with_arrays(), padded(FEW))
    grid = np.linspace(-40 / b - 20, 12, 400_001)
    t = np.exp(grid)

    def log_bend(s):  # log of (1 - e^-bs) / (1 - e^-s)
        return np.log(b * special.exprel(-b * s) / special.exprel(-s))

    log_density = b * grid - a * t + sum(log_bend(t * m / N) for m in FEW)
    assert not exhausted.any()
    assert_law(log_total, grid_cdf(grid, log_density))
    for latent in latents:
        assert_law(np.log(N / a) - latent, grid_cdf(grid, log_density))


@jax.jit
def run_power_tilt(sigma, theta, counts):
    return run_latent(pk.StablePK(sigma, lambda log_t: -theta * log_t), counts)


@pytest.mark.parametrize(
    ("sigma", "theta", "sizes"), [(0.02, 0.0, FEW), (0.02, 1.0, MANY), (0.97, -0.5, FEW)]
)
@pytest.mark.thorough
def test_a_power_tilt_at_a_million_rows(sigma, theta, sizes):
    latents, _, exhausted = run_power_tilt(sigma, theta, padded(sizes))
    opened = theta + len(sizes) * sigma
    assert not exhausted.any()
    for latent in latents:
        # As under Pitman-Yor: V/T is Beta(θ + Kσ, n - Kσ), and (n/T)^σ tends to Gamma(θ/σ + K).
        assert_law(np.log(N) - latent.log_odds, stats.loggamma(opened).cdf)
        assert_law(sigma * (np.log(N) - latent.log_total), stats.loggamma(opened / sigma).cdf)


@jax.jit
def draw_masses(prior, log_u, sizes):
    return prior.draw_tilted_masses(jax.random.key(1), log_u, sizes)


@pytest.mark.parametrize(("a", "b", "u"), [(0.01, 0.02, 0.01), (0.1, 500, 1), (1, 0.4, 1e9)])
@pytest.mark.parametrize("m", [1, 2, 50])
def test_log_beta_masses(a, b, u, m):
    sizes = np.full(20_000, m, np.float32)
    draws, exhausted = draw_masses(pk.LogBeta(a, b).with_arrays(), np.float32(np.log(u)), sizes)
    grid = np.linspace(-45, 12, 100_001)
    s = np.exp(grid)
    assert not exhausted
    assert_law(
        draws, grid_cdf(grid, m * grid - (a + u) * s + np.log(np.expm1(-b * s) / np.expm1(-s)))
    )


@pytest.mark.parametrize("prior", [pk.PitmanYor(0.3, 2), pk.DirichletProcess(2)], ids=repr)
@pytest.mark.thorough
def test_raw_masses_under_pitman_yor(prior):
    counts, arrays = padded((5, 2, 1)), prior.with_arrays()

    def one(key):
        keys = jax.random.split(key, 3)
        masses = arrays.draw_log_masses(keys[0], (), jnp.maximum(counts, 1))[0]
        raw, surplus, _ = arrays.to_raw(keys[1], (), masses, counts, 8)
        back = arrays.from_raw(keys[2], raw, surplus, counts, 8)[1]
        return jnp.logaddexp(log_occupied_mass(raw, counts), surplus), surplus, back[0]

    total, surplus, back = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(2), DRAWS))
    sigma, digamma = float(prior.sigma), special.digamma
    assert_law(np.exp(surplus - total), stats.beta(2 + 3 * sigma, 8 - 3 * sigma).cdf)
    assert_law(back, stats.loggamma(5 - sigma).cdf)
    # T is Gamma(n + θ) / U for a stable measure, and Gamma(θ) for the gamma measure.
    mean = digamma(10) - digamma(2 / sigma + 3) / sigma if sigma else digamma(2)
    assert_mean(np.reshape(total, (100, -1)), mean)
