"""The raw Lévy measures: their parts must describe one law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, special, stats

from pkjax.priors import measures
from tests.exactness import FALSE_ALARM, assert_mean

DRAWS = 20_000
LOG_S = np.linspace(-60, 25, 8501)
MEASURES = [
    measures.Stable(np.float32(0.4)),
    measures.Gamma(np.float32(2.5)),
    measures.LogBeta(np.float32(0.7), np.float32(3.0)),
]


def cdf_of(log_density):
    total = integrate.cumulative_trapezoid(np.exp(np.float64(log_density)), LOG_S, initial=0)
    return lambda points: np.interp(points, LOG_S, total / total[-1])


@jax.jit
def intensity(measure):
    return measure.log_intensity(np.float32(LOG_S))


@pytest.mark.slow
@pytest.mark.parametrize("measure", MEASURES, ids=lambda measure: type(measure).__name__)
@pytest.mark.thorough
def test_the_total_and_its_first_atom_follow_from_the_intensity(measure):
    def draw(key):
        total_key, mass_key = jax.random.split(key)
        log_v, _ = measure.draw_log_total(total_key, jnp.log(jnp.float32(2)))
        return log_v, measure.break_off(mass_key, log_v).log_mass

    measure = jax.tree.map(jnp.asarray, measure)
    log_v, log_s = np.float64(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), DRAWS)))
    s = np.exp(LOG_S)
    tilted = np.exp(np.float64(intensity(measure)) - 2 * s)
    for t in (0.5, 4.0):
        # Lévy and Khintchine's formula for the total, and Campbell's for a size-biased atom.
        exponent = integrate.trapezoid(-np.expm1(-t * s) * tilted, LOG_S)
        assert_mean(np.exp(-t * np.exp(log_v)).reshape(100, -1), np.exp(-exponent))
        moment = integrate.trapezoid(s * np.exp(-t * s) * tilted, LOG_S)
        assert_mean(np.exp(log_v - t * np.exp(log_s)).reshape(100, -1), moment)


@pytest.mark.parametrize(
    ("measure", "log_density"),
    [
        (MEASURES[1], lambda v: stats.gamma.logpdf(v, 2.5)),
        (MEASURES[2], lambda v: stats.beta.logpdf(np.exp(-v), 0.7, 3.0) - v),
    ],
    ids=["Gamma", "LogBeta"],
)
def test_the_density_of_the_total(measure, log_density):
    v = np.float32([1e-3, 0.1, 1, 7])
    gap = jax.jit(lambda: measure.log_density(jnp.log(v), None))() - np.log(v)
    assert np.ptp(gap - log_density(np.float64(v))) < 1e-4


@pytest.mark.slow
def test_the_general_move_on_the_masses_respects_a_tilt():
    measure, counts = jax.tree.map(jnp.asarray, MEASURES[2]), jnp.array([0, 3, 0])

    def chain(key):
        def step(log_masses, key):
            log_h = lambda log_t: -2 * (log_t - 0.5) ** 2  # noqa: E731
            return measure.update_masses(key, log_masses, counts, jnp.float32(-1), log_h)

        return lax.scan(step, jnp.zeros(3), jax.random.split(key, 40))[0][1]

    log_s = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 3000))
    log_t = np.logaddexp(LOG_S, -1)
    truth = 3 * special.log_expit(LOG_S + 1) + intensity(measure) - 2 * (log_t - 0.5) ** 2
    assert stats.kstest(np.float64(log_s), cdf_of(truth)).pvalue > FALSE_ALARM
