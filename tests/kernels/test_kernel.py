"""The hybrid kernel under a user's own transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import pkjax as pk
from pkjax.kernels.assignment import hybrid as assignment
from pkjax.kernels.samplers import SAMPLERS
from tests.exactness import POINTS, assert_partitions, run
from tests.reference import exact

MODEL = pk.Mixture(pk.PitmanYor(0.4, 0.7), pk.Normal(0.5, 0.3, 1.5, 0.8))


def truth():
    return exact.posterior(exact.pitman_yor(0.4, 0.7), exact.normal(0.5, 0.3, 1.5, 0.8), POINTS)


def own_chains(kernel, x, chains, sweeps):
    def chain(key):
        def step(state, key):
            state, info = kernel.step(key, state, x)
            return state, (state, info)

        first, rest = jax.random.split(key)
        return jax.lax.scan(step, kernel.init(first, x), jax.random.split(rest, sweeps))[1]

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.PRNGKey(0), chains))


@pytest.mark.thorough
@pytest.mark.vital
def test_it_is_exact_under_jit_vmap_and_scan():
    states, info = own_chains(pk.kernels.hybrid(MODEL, capacity=9), POINTS, 128, 700)
    assert_partitions(states.labels[:, 100:], *truth())
    assert not info.overflow.any()
    np.testing.assert_array_equal(info.num_clusters, (np.asarray(states.counts) > 0).sum(-1))


@pytest.mark.slow
@pytest.mark.thorough
def test_a_sweep_that_fills_its_slots_says_so():
    _, info = own_chains(pk.kernels.hybrid(MODEL, capacity=4), POINTS, 8, 100)
    assert info.overflow[info.num_clusters == 4].all()
    assert 0 < info.overflow.mean() < 1


@pytest.mark.slow
def test_the_blocked_sweep_is_exact(monkeypatch):
    monkeypatch.setattr(assignment, "CPU_SCAN_CELLS", 0)
    monkeypatch.setattr(assignment, "CPU_BLOCK", 3)
    monkeypatch.setattr("pkjax.kernels.assignment.categorical.ANTITHETIC_ROWS", 0)
    states, _ = own_chains(pk.kernels.hybrid(MODEL, capacity=9), POINTS, 64, 1000)
    assert_partitions(states.labels[:, 100:], *truth())


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_a_planted_bug_is_caught(monkeypatch):
    """Sharing a new cluster's weight among one slot too many."""
    right = assignment.empty_rule

    def wrong(prior, latent, capacity, n):
        return right(prior, latent, capacity + 1, n)

    monkeypatch.setattr(assignment, "empty_rule", wrong)
    states, _ = own_chains(pk.kernels.hybrid(MODEL, capacity=12), POINTS, 128, 700)
    with pytest.raises(AssertionError, match="biased"):
        assert_partitions(states.labels[:, 100:], *truth())


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [4, 200])
@pytest.mark.thorough
def test_the_starting_capacity_does_not_matter(capacity):
    assert_partitions(run(MODEL, capacity=capacity).labels, *truth())


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-10), (0, 1e10)])
def test_the_units_do_not_matter(shift, scale):
    moved = pk.Normal(0.5 * scale + shift, 0.3, 1.5, 0.8 * scale**2)
    post = run(pk.Mixture(MODEL.prior, moved), POINTS * scale + shift)
    assert_partitions(post.labels, *truth())


def test_the_model_may_be_traced_and_the_dtype_follows_the_data(x64):
    def step(sigma, x):
        kernel = pk.kernels.hybrid(pk.Mixture(pk.PitmanYor(sigma, 1.0), MODEL.component), 8)
        return kernel.step(jax.random.key(1), kernel.init(jax.random.key(0), x), x)

    for dtype in (jnp.float32, jnp.float64):
        shapes = jax.eval_shape(jax.vmap(step, (0, None)), jnp.ones(3) / 4, POINTS.astype(dtype))
        assert {a.dtype for a in jax.tree.leaves(shapes) if a.dtype.kind == "f"} == {
            np.dtype(dtype)
        }


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.thorough
def test_jit_takes_a_kernels_own_methods(name):
    table = POINTS.reshape(4, 2)
    prior = pk.PitmanYor(dist.Beta(2, 2), 1.0) if name == "marginal" else MODEL.prior
    kernel = SAMPLERS[name](pk.Mixture(prior, pk.Normal.from_data(table)), 6)
    state = jax.jit(kernel.init).eval_shape(jax.random.key(0), table)
    assert jax.jit(kernel.step).eval_shape(jax.random.key(0), state, table)[0].labels.shape == (4,)


def test_jit_tells_models_apart():
    for theta in (1.0, 2.0, 1.0):
        log_p = jax.jit(pk.DirichletProcess(theta).log_eppf, static_argnums=1)(np.array([2]), 2)
        assert np.exp(log_p) == pytest.approx(1 / (1 + theta), rel=1e-5)


@pytest.mark.parametrize("labels", [[0] * 7, [0] * 7 + [4], [0] * 7 + [-1], [0.5] * 8])
def test_labels_that_do_not_fit_the_slots_are_refused(labels):
    kernel = pk.kernels.hybrid(MODEL, capacity=4)
    with pytest.raises(ValueError, match="from 0 to 3"):
        jax.eval_shape(lambda key: kernel.init(key, POINTS, labels), jax.random.key(0))
