"""A sampler that compiles at once, and whose draws do not depend on its slots until it overflows.

Its number of clusters walks at random, drifting upward, between 1 and the component's ceiling.
"""

import jax
import jax.numpy as jnp
import numpy as np

import pkjax as pk
from pkjax.components.base import Component
from pkjax.kernels import Kernel
from pkjax.random.basic import uniform

X = np.linspace(0, 1, 60)


class Walk(Component):
    """Each level is the number of clusters from which on the sampler reports that fault."""

    ceiling: float = 10.0
    exhausted_level: float = np.inf
    work_level: float = np.inf
    nan_level: float = np.inf

    def draw_base(self, key, num_slots, x):
        return {"mark": jnp.zeros(num_slots, x.dtype)}

    def draw_rows(self, key, params, labels, x):
        return x

    def log_likelihood(self, params, x):
        return x[:, None] * params["mark"]

    def update_params(self, key, params, groups):
        return params, jnp.array(False)


def walk(key, state, model, x):
    levels, slots = model.component, jnp.arange(len(state.counts), dtype=jnp.int32)
    u = uniform(key, (), x.dtype)
    k = state.num_clusters + (u > 0.62).astype(jnp.int32) - (u < 0.3).astype(jnp.int32)
    k = k.clip(1, levels.ceiling.astype(jnp.int32))
    labels = jnp.arange(len(x), dtype=jnp.int32) % jnp.minimum(k, len(slots))
    overflow = k >= len(slots)
    mark = jnp.where(overflow | (k >= levels.nan_level), jnp.nan, u)
    state = state._replace(
        labels=labels,
        counts=(labels[:, None] == slots).sum(0, dtype=jnp.int32),
        params={"mark": jnp.full(len(slots), mark)},
    )
    return state, {
        "overflow": overflow,
        "exhausted": k >= levels.exhausted_level,
        "over_work_limit": k >= levels.work_level,
        "acceptance_rate": u,
    }


def level_masses(key, state, model, x):
    zeros = jnp.zeros_like(state.log_masses)
    return state._replace(log_masses=zeros, log_surplus=zeros[0]), {}


def walker(model, capacity):
    return Kernel(model, capacity, (walk,), setup=(level_masses,))


def toy_model(**levels):
    return pk.Mixture(pk.PitmanYor(0.3, 1.0), Walk(**levels))


GROWER = toy_model(ceiling=20.0)  # outgrows 16 slots within 600 draws


def run_toy(model=None, x=X, **options):
    usual = {"num_chains": 5, "num_warmup": 20, "num_samples": 100, "capacity": 16, "init": 3}
    options = {"sampler": walker, "progress": False} | usual | options
    return pk.sample(model or toy_model(), x, **options)


def arrays(post):
    """Everything that a run drew, by name."""
    leaves = jax.tree.leaves_with_path((post._traces, post._draws))
    return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in leaves}


def assert_same_draws(one, other, rtol=0):
    one, other = (each if isinstance(each, dict) else arrays(each) for each in (one, other))
    assert one.keys() == other.keys()
    for name in one:
        np.testing.assert_allclose(one[name], other[name], rtol, rtol, err_msg=name, strict=True)
