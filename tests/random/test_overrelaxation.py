"""The overrelaxed moves, and the families' use of them, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pkjax as pk
from pkjax._backend.arrays import cast
from pkjax.components.groups import Groups
from pkjax.random import overrelaxation
from tests.random.test_basic import SIZE, gamma_ranks, is_uniform

move_gamma = jax.jit(overrelaxation.overrelax_log_gamma)


def path_of(move, shape, reflect, start=None):
    """Exact draws unless there is a `start`, and the same after each of five moves."""
    rng = np.random.default_rng(0)
    exact = np.log(rng.gamma(shape + 1, size=SIZE)) + np.log(rng.random(SIZE)) / shape
    path = [np.float32(exact if start is None else np.full(SIZE, start))]
    for key in jax.random.split(jax.random.key(0), 5):
        path.append(np.asarray(move(key, np.float32(shape), path[-1], reflect, np.float32(shape))))
    return path


@pytest.mark.parametrize("reflect", [False, True])
@pytest.mark.parametrize("shape", [0.001, 0.03, 0.7, 1.0, 1.3, 5.0, 1e5])
def test_the_gamma_law_is_kept(shape, reflect):
    path = path_of(move_gamma, shape, reflect)
    assert is_uniform(gamma_ranks(path[1], shape))
    assert is_uniform(gamma_ranks(path[-1], shape))
    assert np.mean(path[0] == path[1]) < 0.08
    if shape >= 5:
        correlation = np.corrcoef(path[0], path[1])[0, 1]
        assert correlation < -0.7 if reflect else abs(correlation) < 0.02


def test_a_move_without_its_correction_is_caught(monkeypatch):
    monkeypatch.setattr(overrelaxation, "log_excess", lambda t, log1p_t, d: 0 * d)
    wrong = jax.jit(lambda *arguments: overrelaxation.overrelax_log_gamma(*arguments))
    assert not is_uniform(gamma_ranks(path_of(wrong, 1.0, True)[-1], 1.0))


@pytest.mark.parametrize("start", [-np.inf, -200.0, 9.0, 200.0, np.inf])
@pytest.mark.parametrize("shape", [0.5, 5.0, 1e5])
def test_a_wild_start_is_forgotten(shape, start):
    assert is_uniform(gamma_ranks(path_of(move_gamma, shape, True, start)[-1], shape))


def test_no_start_sticks_at_a_shape_too_large_for_float32():
    for start in np.log(1e13) + np.geomspace(1e-4, 1e-1, 8):
        np.testing.assert_allclose(path_of(move_gamma, 1e13, True, start)[-1], np.log(1e13), 1e-6)


@pytest.mark.parametrize("occupied", [False, True])
def test_a_location_keeps_its_law_and_crosses_over(occupied):
    move = jax.jit(overrelaxation.overrelax_location)
    old = np.random.default_rng(0).standard_normal(SIZE, np.float32)
    new = np.asarray(move(jax.random.key(0), old, occupied))
    assert is_uniform(special.ndtr(new.astype(float)))
    crossing = (old, new) if occupied else (np.abs(old), np.abs(new))
    assert np.corrcoef(*crossing)[0, 1] < -0.5


@pytest.mark.parametrize("occupied", [False, True])
def test_a_location_that_is_not_finite_is_forgotten(occupied):
    old = np.float32([np.nan, np.inf, -np.inf, 1e30])
    assert (np.abs(overrelaxation.overrelax_location(jax.random.key(0), old, occupied)) < 6).all()


def test_families_keep_their_posteriors_and_their_bases():
    """Even slots hold the same two rows and odd ones none, so each half is a sample of one law."""
    parts = [pk.Normal(1, 0.5, 0.8, 2), pk.NormalKnownVariance(1, 2, 1), pk.Poisson(0.6, 2)]
    component = cast(pk.Product(parts, places=[[0], [1], [2]]), np.float32)
    slots = 40_000
    x = np.tile(np.float32([[3, 3, 3], [4, 4, 4]]), (slots // 2, 1))
    labels = np.arange(slots, dtype=np.int32) // 2 * 2

    @jax.jit
    def moved(x, labels, counts):
        groups = Groups(x, labels, slots, counts=counts)
        first, *_ = keys = jax.random.split(jax.random.key(0), 4)
        start = component.draw_posterior(first, component.statistics(groups))
        step = lambda params, key: (component.move_params(key, params, groups)[0], None)  # noqa: E731
        return start, jax.lax.scan(step, start, keys[1:])[0]

    start, end = cast(jax.device_get(moved(x, labels, jnp.bincount(labels, length=slots))), float)
    for half, m in [(0, 2), (1, 0)]:
        own = {name: values[half::2].ravel() for name, values in end.items()}
        kappa, total = 0.5 + m, 3.5 * m
        rate = 2 + (0.25 * m + 0.5 * m / kappa * 2.5**2) / 2
        z = (own["0.loc"] - (0.5 + total) / kappa) * np.sqrt(kappa) / own["0.scale"]
        assert is_uniform(special.ndtr(z))
        assert is_uniform(gamma_ranks(np.log(rate / own["0.scale"] ** 2), 0.8 + m / 2))
        precision = 0.25 + m
        z = (own["1.loc"] - (0.25 + total) / precision) * np.sqrt(precision)
        assert is_uniform(special.ndtr(z))
        assert is_uniform(gamma_ranks(own["2.log_rate"] + np.log(2 + m), 0.6 + total))
    for name in end:
        assert np.corrcoef(start[name][::2].ravel(), end[name][::2].ravel())[0, 1] < -0.1, name
