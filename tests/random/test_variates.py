"""Each variate against its density or its Laplace transform, in float32."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pkjax as pk
from pkjax.random import kanter, stable
from tests.exactness import FALSE_ALARM
from tests.reference import variates as truth

DRAWS = 40_000
SIGMAS = [0.02, 0.05, 0.3, 0.5, 0.7, 0.95, 0.97]
LOG_A0 = [-12.0, -3.0, 0.0, 2.5, 8.0]


def many(draw):
    """`draw(key, *numbers)` for many keys. The numbers are traced, so all cases share a program."""

    @jax.jit
    def run(*numbers):
        return jax.vmap(lambda key: draw(key, *numbers))(jax.random.split(jax.random.key(0), DRAWS))

    return lambda *numbers: jax.tree.map(np.asarray, run(*np.float32(numbers)))


def tilted(sigma, tilt):
    return pk.random.log_tilted_stable(jax.random.key(0), sigma, tilt, (DRAWS,))


kanter_z = many(pk.random.kanter_z)
stable_new_mass = many(pk.random.stable_new_mass)
log_beta_new_mass = many(pk.random.log_beta_new_mass)


def assert_follows(draws, cdf):
    assert stats.kstest(np.float64(draws), cdf).pvalue > FALSE_ALARM


def assert_laplace(log_v, sigma, tilt):
    """The Laplace transform, at points spread from the bulk to the scale of the variance."""
    log_v, power = np.float64(log_v), tilt**sigma

    def exponent(log_t):
        return (
            np.exp(sigma * log_t)
            if tilt == 0
            else power * np.expm1(sigma * np.logaddexp(0, log_t - np.log(tilt)))
        )

    def log_second_moment(log_t):
        return 2 * exponent(log_t) - exponent(log_t + np.log(2))

    for spread in (0.03, 0.2, 0.8):
        log_t = optimize.brentq(lambda at, to: log_second_moment(at) - to, -600, 600, (spread,))
        mean = np.exp(exponent(log_t) - np.exp(np.minimum(log_t + log_v, 600))).mean()
        error = np.sqrt(np.expm1(spread) / len(log_v))
        assert abs(mean - 1) < stats.norm.isf(FALSE_ALARM / 2) * error


@pytest.mark.parametrize("sigma", SIGMAS)
def test_stable(sigma):
    draw = jax.jit(pk.random.log_stable, static_argnums=2)
    assert_laplace(draw(jax.random.key(0), np.float32(sigma), (DRAWS,)), sigma, 0.0)


@pytest.mark.parametrize("sigma", SIGMAS)
def test_tilted_stable(sigma):
    either_side_of_the_switch = np.array([1.45, 1.55]) ** (1 / sigma)
    for tilt in (0.0, 1e-3, 1.0, *either_side_of_the_switch, 30.0, 1e3, 1e5, 1e7):
        assert_laplace(tilted(sigma, tilt), sigma, tilt)


@pytest.mark.parametrize("tilt", [0.1, 3.0, 1e5])
def test_tilted_stable_at_one_half_is_inverse_gaussian(tilt):
    law = stats.invgauss(1 / np.sqrt(tilt), scale=0.5)
    assert_follows(np.exp(tilted(0.5, tilt)), law.cdf)


@pytest.mark.parametrize("sigma", [0.5, 0.97])
def test_a_vast_tilt_gives_the_mean(sigma):
    for tilt in (1e30, 1e100):
        log_v = tilted(sigma, tilt)
        np.testing.assert_allclose(log_v, np.log(sigma * tilt ** (sigma - 1)), rtol=1e-5)


@pytest.mark.slow
def test_tilted_stable_tends_to_a_gamma_where_the_tilt_overflows():
    draw = many(lambda key, *both: stable.draw_tilted_stable(key, *both, times_tilt=True))
    log_scaled, exhausted = draw(1e-5, np.log(2.5 / 1e-5))
    assert not exhausted.any()
    assert_follows(np.exp(log_scaled), stats.gamma(2.5).cdf)


@pytest.mark.slow
def test_no_tilt_makes_the_tilted_stable_dear(monkeypatch):
    def chance(key, propose, **_):
        return jax.vmap(propose)(jax.random.split(key, 500))[1].mean(0)

    monkeypatch.setattr(stable, "rejection_sample", chance)
    log_powers = np.float32([-np.inf, 0, 0.4, 0.41, 1, 2, 4, 10, 30, 200])
    draw = jax.jit(stable.draw_tilted_stable)
    assert draw(jax.random.key(0), np.float32(SIGMAS)[:, None], log_powers).min() > 0.15


@pytest.mark.slow
def test_a_planted_fault_in_the_tilted_stable_is_caught(monkeypatch):
    phi = stable._phi
    monkeypatch.setattr(stable, "_phi", lambda sigma, w: 0.9 * phi(sigma, w))
    half, log_power = np.float32([0.5, np.log(3)])
    draw = jax.jit(lambda key: stable.draw_tilted_stable(key, half, log_power, (DRAWS,))[0])
    with pytest.raises(AssertionError):
        assert_laplace(draw(jax.random.key(0)), 0.5, 9.0)


def test_parameters_broadcast_and_are_checked():
    key, tilts = jax.random.key(0), np.float32([0, 1, 100])
    shape_of = lambda *args: jax.eval_shape(lambda: pk.random.log_tilted_stable(key, *args)).shape  # noqa: E731
    assert shape_of(0.5, tilts) == (3,)
    assert shape_of(0.5, tilts, (2, 3)) == (2, 3)
    assert shape_of(0.5, 1, ()) == ()
    for arguments, message in [
        ((1.0, 1.0), "sigma must lie in"),
        ((0.5, -1.0), "tilt must lie in"),
        ((0.5, tilts, (1,)), "does not fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            shape_of(*arguments)
    with pytest.raises(ValueError, match="use jax.vmap"):  # noqa: RUF043
        pk.random.kanter_z(key, 0.5, tilts)
    with pytest.raises(ValueError, match="sigma must lie in"):
        pk.random.stable_new_mass(key, 1.5, 0.0)
    with pytest.raises(ValueError, match="b must lie in"):
        pk.random.log_beta_new_mass(key, 0.0, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_variates_follow_the_dtype_of_their_arguments(x64, dtype):
    def draws(key, half):
        return (
            pk.random.log_stable(key, half),
            pk.random.log_tilted_stable(key, half, 2.0, (3,)),
            pk.random.kanter_z(key, half, 0.0)[0],
            *pk.random.stable_new_mass(key, half, 0.0)[:2],
            *pk.random.log_beta_new_mass(key, half, 0.0)[:2],
            *pk.random.surplus_mh_step(key, jnp.negative, half, 0.5, 1.0)[:2],
            pk.random.slice_step(key, lambda x: -x * x, half)[0],
        )

    assert {out.dtype for out in jax.eval_shape(draws, jax.random.key(0), dtype(0.5))} == {
        np.dtype(dtype)
    }


@given(st.floats(2.0**-14, 1 - 2.0**-10, width=32), st.floats(2.0**-20, 1 - 2.0**-20, width=32))
def test_the_rise_keeps_its_relative_accuracy(sigma, t):
    with mpmath.workdps(50):
        s, angle = mpmath.mpf(sigma), mpmath.mpf(t)
        sines = [share * mpmath.log(mpmath.sincpi(share * angle)) for share in (s, 1 - s)]
        exact = float((sum(sines) - mpmath.log(mpmath.sincpi(angle))) / (1 - s))
    assert jax.jit(kanter.rise)(np.float32(sigma), np.float32(t)) == pytest.approx(
        exact, rel=2e-6, abs=0
    )


@pytest.mark.parametrize("sigma", SIGMAS)
def test_kanter_z(sigma):
    for log_a0 in (-7.0, *LOG_A0[1:]):
        log_v = truth.log_total(sigma, log_a0)
        z, exhausted = kanter_z(sigma, log_v)
        assert not exhausted.any()
        share = np.minimum(np.float64(z) / np.pi, 1)
        assert_follows(special.logit(share), truth.kanter_z_cdf(sigma, log_v))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", SIGMAS)
@pytest.mark.thorough
def test_stable_new_mass(sigma):
    far_tail = [-45.0] if sigma > 0.9 else []
    for log_a0 in LOG_A0 + far_tail:
        log_v = truth.log_total(sigma, log_a0)
        log_s, log_rest, exhausted = stable_new_mass(sigma, log_v)
        assert not exhausted.any()
        np.testing.assert_allclose(np.logaddexp(log_s, log_rest), log_v, rtol=1e-6, atol=1e-6)
        assert_follows(log_s - log_rest, truth.stable_new_mass_cdf(sigma, log_v))


@pytest.mark.parametrize("log_v", [-14.0, 0.0, 20.0])
def test_stable_new_mass_at_one_half(log_v):
    log_s, log_rest, _ = stable_new_mass(0.5, log_v)
    assert_follows(np.exp(log_s - log_rest - log_v) / 2, stats.chi2(1).cdf)


@pytest.mark.parametrize("b", [0.01, 0.4, 1.0, 1.01, 2.0, 30.0, 1e4])
@pytest.mark.thorough
def test_log_beta_new_mass(b):
    for log_v in (-200.0, -6.0, -1.0, 1.0, 2.5, 6.0):
        log_s, log_rest, exhausted = log_beta_new_mass(b, log_v)
        assert not exhausted.any()
        assert_follows(log_s - log_rest, truth.log_beta_new_mass_cdf(b, log_v))
