import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from pkjax._backend.platforms import shaped_for
from pkjax.random import basic
from pkjax.random.numerics import (
    compact_log,
    exp_ceiling,
    exp_under,
    normal_quantile,
    quick_exp,
    quick_log,
)

KEY = jax.random.key(0)
SIZE = 200_000
LEVEL = 1e-6

log_gamma = jax.jit(basic.log_gamma)


def gamma_ranks(log_g, shape):
    """Gamma's distribution function, by its leading term where the variate underflows."""
    log_g = np.asarray(log_g, float)
    tiny = np.exp(shape * np.minimum(log_g, 0) - special.gammaln(shape + 1))
    return np.where(log_g < -30, tiny, special.gammainc(shape, np.exp(log_g)))


def is_uniform(ranks):
    return stats.kstest(ranks, "uniform").pvalue > LEVEL


@pytest.mark.parametrize(("shape", "paired"), [("cpu", True), ("cpu", False), ("plain", True)])
@pytest.mark.parametrize("size", [(), (3,), (7, 51)])
def test_the_bits_are_those_of_jax(size, shape, paired):
    words = np.asarray(jax.random.key_data(jax.random.split(KEY, 200)), float).ravel()
    with shaped_for(shape):
        drawn = basic.uniform(KEY, size, jnp.float32, paired=paired)
    np.testing.assert_allclose(drawn, words[: drawn.size].reshape(size) / 2**32, rtol=1e-6)


@pytest.mark.parametrize("key", [jax.random.key, jax.random.PRNGKey])
def test_many_keys_and_those_of_traced_numbers_are_those_of_jax(key):
    assert (basic.split(key(5), 30) == jax.random.split(key(5), 30)).all()
    assert (
        basic.fold_in(key(5), jnp.int32(2**31 - 1)) == jax.random.fold_in(key(5), 2**31 - 1)
    ).all()


def test_keys_by_different_paths_differ_and_give_independent_variates():
    """From the most alike of roots, through every path of up to four splits."""
    levels = [jax.vmap(jax.random.key)(jnp.arange(4000))[:, None]]
    for _ in range(4):
        children = jax.vmap(jax.vmap(lambda key: basic.split(key, 3)))(levels[-1])
        levels.append(children.reshape(4000, -1))
    keys = jnp.concatenate(levels, 1)
    assert len(np.unique(np.asarray(jax.random.key_data(keys)).view(np.uint64))) == keys.size
    z = np.asarray(jax.vmap(jax.vmap(lambda key: basic.normal(key, (), jnp.float32)))(keys))
    pairs = np.corrcoef(np.c_[z[1:], z[:-1]].T)[np.triu_indices(2 * z.shape[1], 1)]
    assert np.abs(pairs).max() * len(z) ** 0.5 < stats.norm.isf(LEVEL / len(pairs) / 2)
    assert is_uniform(stats.norm.cdf(z.ravel()))


@pytest.mark.parametrize("word", [0, 2**31 - 1, 2**31, 2**32 - 1])
def test_the_extreme_words_stay_inside_the_support(word):
    assert 0 < basic._to_uniform(jnp.uint32(word), jnp.float32) < 1
    assert np.isfinite(basic._to_normal(jnp.uint32(word), jnp.float32))


def test_normal():
    assert is_uniform(special.ndtr(np.asarray(basic.normal(KEY, (SIZE,), jnp.float32), float)))


def test_the_normal_quantile_errs_only_by_rounding():
    steps = np.unique(np.geomspace(1, 2**23 - 1, 10**6).round()) * 2.0**-24
    u = np.float32(np.r_[steps, 0.5 - steps, 0.5 + steps, 1 - steps])
    found = jax.jit(normal_quantile, static_argnums=1)(u, True)
    np.testing.assert_allclose(found, special.ndtri(u.astype(float)), 4 * np.finfo(u.dtype).eps)


@pytest.mark.parametrize("shape", [1e-3, 0.03, 0.7, 1.0, 1.5, 40.0, 1e6])
def test_log_gamma(shape):
    assert is_uniform(gamma_ranks(log_gamma(KEY, jnp.full(SIZE, shape)), shape))


def test_an_impossible_shape_gives_nan_and_no_endless_loop():
    drawn = log_gamma(KEY, jnp.array([0.0, -1.0, jnp.nan, jnp.inf, 2.0]))
    assert np.isnan(drawn).tolist() == [True, True, True, True, False]


@pytest.mark.parametrize("t", [-0.5, -0.103, -0.102, 1e-6, 1e-3, 0.03, 0.102, 0.103, 2.0])
def test_the_gammas_excess_keeps_its_digits(t):
    t = np.float32(t)
    with mpmath.workdps(60):
        s = mpmath.mpf(float(t))
        truth = float(3 * (mpmath.log1p(s) - s + s**2 / 2 - s**3 / 3))
    assert jax.jit(basic.log_excess)(t, np.log1p(t), 1.0) == pytest.approx(truth, 0.002, abs=0)


def test_the_quick_exponential_errs_no_more_than_its_argument_rounds():
    x = -np.geomspace(1e-9, 87, 10**6, dtype=np.float32)
    errors = np.asarray(quick_exp(x)) / np.exp(x.astype(float)) - 1
    assert (np.abs(errors) < np.finfo(np.float32).eps * (2 - x)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_quick_exponential_is_exact_at_its_ends(dtype, x64):
    x = np.array([0, -1e3, -1e30, -np.inf, np.nan], dtype)
    np.testing.assert_array_equal(quick_exp(x), np.array([1, 0, 0, 0, 0], dtype), strict=True)
    assert (np.asarray(quick_exp(np.linspace(-89, -86, 10**4, dtype=dtype))) >= 0).all()


def test_the_exponential_lies_just_under_its_ceiling():
    x = -np.geomspace(1e-9, 20.4, 10**6, dtype=np.float32)
    ceiling = exp_ceiling(x)
    np.testing.assert_allclose(exp_under(ceiling), 2**31 * np.exp(x.astype(float)), 3e-6)
    ratio = np.asarray(ceiling / exp_under(ceiling))
    assert 1 - 3e-7 < ratio.min() < ratio.max() < 1.07
    assert not exp_under(exp_ceiling(np.float32([-20.5, -1e3, -1e30, -np.inf, np.nan]))).any()


def test_the_quick_logarithm_errs_only_by_rounding():
    x = np.float32(np.r_[np.geomspace(1.2e-38, 3.4e38, 10**6), np.linspace(0.5, 2, 10**6)])
    np.testing.assert_allclose(quick_log(x), np.log(x.astype(float)), 3 * np.finfo(x.dtype).eps)


def test_the_compact_logarithm_is_the_logarithm_everywhere_and_has_its_slope():
    x = np.float32([-np.inf, -1, -0.0, 0, 1e-30, 0.3, 1, 7e20, np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compact_log(x), np.log(x.astype(float)), 4e-7)
    np.testing.assert_allclose(jax.vmap(jax.grad(compact_log))(x[4:8]), 1 / x[4:8], 1e-6)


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
