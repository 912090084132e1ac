import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from pkjax.random import basic

KEY = jax.random.key(0)
SIZE = 200_000
LEVEL = 1e-6

log_gamma = jax.jit(basic.log_gamma)
overrelax = jax.jit(basic.overrelax_log_gamma)


def gamma_ranks(log_g, shape):
    """Gamma's distribution function, by its leading term where the variate underflows."""
    log_g = np.asarray(log_g, float)
    tiny = np.exp(shape * np.minimum(log_g, 0) - special.gammaln(shape + 1))
    return np.where(log_g < -30, tiny, special.gammainc(shape, np.exp(log_g)))


def is_uniform(ranks):
    return stats.kstest(ranks, "uniform").pvalue > LEVEL


def test_the_bits_are_those_of_jax():
    bits = np.asarray(jax.random.bits(KEY, (7, 50), jnp.uint32), float)
    np.testing.assert_allclose(basic.uniform(KEY, (7, 50), jnp.float32), bits / 2**32, rtol=1e-6)


@pytest.mark.parametrize("key", [jax.random.key, jax.random.PRNGKey])
def test_the_keys_are_those_of_jax(key):
    assert (basic.split(key(5), 3) == jax.random.split(key(5), 3)).all()
    assert (basic.fold_in(key(5), 2**31 - 1) == jax.random.fold_in(key(5), 2**31 - 1)).all()


@pytest.mark.parametrize("word", [0, 2**31 - 1, 2**31, 2**32 - 1])
def test_the_extreme_words_stay_inside_the_support(word):
    assert 0 < basic._to_uniform(jnp.uint32(word), jnp.float32) < 1
    assert np.isfinite(basic._to_normal(jnp.uint32(word), jnp.float32))


def test_normal():
    assert is_uniform(special.ndtr(np.asarray(basic.normal(KEY, (SIZE,), jnp.float32), float)))


@pytest.mark.parametrize("shape", [1e-3, 0.03, 0.7, 1.0, 1.5, 40.0, 1e6])
def test_log_gamma(shape):
    assert is_uniform(gamma_ranks(log_gamma(KEY, jnp.full(SIZE, shape)), shape))


def test_an_impossible_shape_gives_nan_and_no_endless_loop():
    drawn = log_gamma(KEY, jnp.array([0.0, -1.0, jnp.nan, jnp.inf, 2.0]))
    assert np.isnan(drawn).tolist() == [True, True, True, True, False]


def overrelaxed(step, shape):
    """Exact draws, and the same after each of five moves."""
    path = [jnp.log(np.random.default_rng(0).gamma(shape, size=SIZE).astype(np.float32))]
    for key in jax.random.split(KEY, 5):
        path.append(step(key, jnp.full(SIZE, shape), path[-1], jnp.ones(SIZE, bool)))
    return path


@pytest.mark.parametrize("shape", [0.5, 1.0, 1.3, 5.0, 1e5])
def test_overrelaxation_keeps_the_law(shape):
    path = overrelaxed(overrelax, shape)
    assert is_uniform(gamma_ranks(path[1], shape))
    assert is_uniform(gamma_ranks(path[-1], shape))
    if shape >= 5:
        assert np.corrcoef(path[0], path[1])[0, 1] < -0.7


def test_overrelaxation_without_its_correction_is_caught(monkeypatch):
    monkeypatch.setattr(basic, "uniform", lambda key, shape, dtype: jnp.zeros(shape, dtype))
    path = overrelaxed(jax.jit(lambda *args: basic.overrelax_log_gamma(*args)), 1.0)
    assert not is_uniform(gamma_ranks(path[-1], 1.0))


def test_overrelaxation_forgets_a_wild_start():
    drawn = overrelax(KEY, jnp.full(SIZE, 5.0), jnp.full(SIZE, 9.0), jnp.ones(SIZE, bool))
    assert is_uniform(gamma_ranks(drawn, 5.0))


@pytest.mark.slow
def test_a_maximum_of_variates_compiles():
    """In a process of its own, since the fault is a compiler that never returns."""
    script = """
import jax, jax.numpy as jnp
from pkjax.random import basic

def pick(key):
    one, other = basic.split(basic.split(basic.fold_in(key, 1))[0])
    lots = jnp.where(jnp.arange(200) > 3, basic.uniform(one, (200,), jnp.float32), -1)
    return lots.argmax(), basic.normal(other, (16,), jnp.float32).max()

jax.jit(pick)(jax.random.key(0))
jax.jit(jax.vmap(pick))(jax.random.split(jax.random.key(0), 8))
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=240).returncode == 0
