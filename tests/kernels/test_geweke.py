"""The joint-distribution test of Geweke (2004), at a size that enumeration cannot reach.

A sweep followed by fresh data keeps the model's joint law, from which `pk.simulate` draws.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pkjax as pk
from pkjax.kernels.samplers import SAMPLERS
from tests.exactness import assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.thorough]

ROWS, CHAINS, SWEEPS, DRAWS = 30, 64, 400, 20_000
# Clusters overlap, so that the data do not pin the partition and the chains can roam.
COMPONENT = pk.NormalKnownVariance(0.0, 1.0, 1.0)
MODEL = pk.Mixture(pk.NormalizedGeneralizedGamma(0.25, 6.0), COMPONENT)


def features(labels, x, loc, weights, surplus):
    """Functions of every part of one joint draw, each scaled to a spread of about one."""
    sizes = (labels[:, None] == labels).sum(1)
    num_clusters, own = (1 / sizes).sum(), loc[labels]
    return jnp.stack(
        [
            num_clusters / 2,
            (sizes == 1).sum() / 2,
            sizes.max() / 5,
            2.0 * (labels[0] == labels[-1]),
            4 * weights[labels[0]],
            jnp.log(weights[labels]).min(),
            10 * surplus,
            surplus * num_clusters,
            (own**2).mean(),
            4 * ((x - own) ** 2).mean(),
            (x * x[::-1]).mean(),
        ]
    )


@cache
def simulated():
    sim = pk.simulate(MODEL, ROWS, seed=1, num_draws=DRAWS)
    parts = sim.labels, sim.data, sim.params["loc"], sim.weights, sim.surplus
    return sim, np.float64(jax.jit(jax.vmap(features))(*parts))


@jax.jit
def successive(kernel, labels, x):
    def chain(key, labels, x):
        def sweep(carry, key):
            state, x = carry
            step_key, weight_key, data_key = jax.random.split(key, 3)
            state, info = kernel.step(step_key, state, x)
            weights, surplus, _ = kernel.weights(weight_key, state)
            loc = state.params["loc"]
            seen = features(state.labels, x, loc, weights, surplus)
            x = loc[state.labels] + jax.random.normal(data_key, x.shape)
            faulty = info.overflow | info.exhausted
            if info.over_work_limit is not None:
                faulty |= info.over_work_limit
            return (state, x), (seen, faulty)

        keys = jax.random.split(key, SWEEPS + 1)
        return lax.scan(sweep, (kernel.init(keys[0], x, labels), x), keys[1:])[1]

    return jax.vmap(chain)(jax.random.split(jax.random.key(0), CHAINS), labels, x)


def assert_joint(kernel):
    sim, truth = simulated()
    seen, faulty = successive(kernel, sim.labels[:CHAINS], np.float32(sim.data[:CHAINS]))
    assert not faulty.any()
    error = truth.std(0) / np.sqrt(DRAWS)
    assert_mean(seen[:, 20:], truth.mean(0), truth_error=error, worst_error=0.06)


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_sampler_keeps_the_joint_law(name):
    assert_joint(SAMPLERS[name](MODEL, ROWS))


@pytest.mark.vital
def test_a_sampler_of_a_nearby_prior_is_caught():
    nearby = pk.Mixture(pk.NormalizedGeneralizedGamma(0.25, 7.5), COMPONENT)
    with pytest.raises(AssertionError, match="biased"):
        assert_joint(pk.kernels.hybrid_slice(nearby, ROWS))
