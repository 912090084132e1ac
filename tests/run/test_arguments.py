"""Bad arguments are refused before anything compiles, and defaults follow the data's size."""

import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest

import pkjax as pk
from pkjax.run import memory
from pkjax.run.arguments import as_seed, sampler_name, working_dtype
from pkjax.run.plan import make_plan
from pkjax.run.starts import as_init, starting_labels
from tests.run.toy import X, assert_same_draws, run_toy, toy_model, walker

BAD = [
    ({"num_chains": 0}, "num_chains"),
    ({"num_chains": 2.5}, "num_chains"),
    ({"num_warmup": -1}, "num_warmup"),
    ({"num_samples": 0}, "num_samples"),
    ({"thin": 0}, "thin"),
    ({"thin": 2**30}, "at most 2,147,483,647"),
    ({"capacity": 0}, "capacity"),
    ({"seed": -1}, "seed"),
    ({"seed": "zero"}, "seed"),
    ({"sampler": "nuts"}, "one of 'hybrid'"),
    ({"sampler": lambda model, capacity: walker(model, 7)}, "with that capacity"),
    ({"init": 0}, "init"),
    ({"init": 61}, "only 60 rows"),
    ({"init": [0, 1]}, r"shape \(2,\)"),
    ({"init": np.zeros((4, 60), int)}, "labels for 4 chains"),
    ({"init": [0] * 59 + [-1]}, "row 59 has -1"),
    ({"init": [0, 0.5] + [0] * 58}, "row 1 has 0.5"),
    ({"init": [0, np.nan] + [0] * 58}, "row 1 has nan"),
    ({"init": ["a", None] + ["b"] * 58}, "row 1 has None"),
    ({"devices": []}, "devices"),
    ({"devices": "gpu"}, "devices"),
    ({"checkpoint": 3}, "checkpoint"),
    ({"checkpoint": __file__}, "is a file"),
    ({"memory_budget": 0}, "memory_budget"),
    ({"model": pk.PitmanYor(0.3, 1.0)}, "must be a Mixture"),
    ({"x": []}, "row|empty"),
    ({"x": [0.0, 1.0, 1e60], "init": 1}, "Row 2 lies too far"),
    ({"num_chains": 10**12}, r"num_chains=\d+ would fit"),
    ({"capacity": 10**12}, "capacity"),
    ({"num_samples": 10**13}, r"num_samples=\d+ .*would fit"),
]


@pytest.mark.parametrize(("options", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_arguments_are_refused_before_compiling(options, message, compilations):
    with pytest.raises(ValueError, match=message):
        run_toy(**options)
    assert not compilations


def test_a_device_may_not_be_named_twice():
    with pytest.raises(ValueError, match="distinct"):
        run_toy(devices=jax.devices()[:1] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["num_chains", "num_samples"])
@pytest.mark.thorough
def test_the_sizes_that_a_refusal_offers_do_fit(name, monkeypatch):
    monkeypatch.setattr(memory, "free_on_host", lambda: 200_000)
    with pytest.raises(MemoryError) as refusal:
        run_toy(**{name: 10**6})
    offer = {key: int(value) for key, value in re.findall(r"(\w+)=(\d+)", str(refusal.value))}
    post = run_toy(**{"num_samples": 10} | offer)
    assert post.num_clusters.shape[name == "num_samples"] == offer[name] > 1


@pytest.mark.slow
def test_the_compiled_program_is_held_to_the_memory_too(monkeypatch):
    def greedy(key, state, model, x):
        table = jax.numpy.sort(jax.numpy.outer(x + state.labels, x), axis=0)
        return state._replace(log_masses=table.sum(1)[: len(state.counts)]), {}

    def sampler(model, capacity):
        return pk.kernels.Kernel(model, capacity, (greedy,), walker(model, capacity).setup)

    monkeypatch.setattr(memory, "free_on_host", lambda: 2**30)
    with pytest.raises(MemoryError, match="Not even one chain"):
        run_toy(x=np.arange(10.0**5), sampler=sampler)


def test_default_chains_follow_the_data_and_the_budget():
    def chains(n, **options):
        return make_plan(toy_model(), np.zeros(n), sampler=walker, **options).num_chains

    assert [chains(n) for n in (1, 82, 1000, 10**5)] == [128, 128, 32, 4]
    assert 2 <= chains(82, memory_budget=10**6) < 128


def test_working_dtype(x64):
    narrow = np.ones(3, np.float32)
    table = pd.DataFrame({"a": narrow, "b": [1, 2, 3], "c": list("xyz")})
    for data in (narrow, pd.Series(narrow), table, (narrow, narrow), {"a": narrow}):
        assert working_dtype(data) == np.float32
    for data in ([1.0], np.ones(3), np.arange(3), table.assign(d=1.0), (narrow, np.ones(3))):
        assert working_dtype(data) == np.float64
    with jax.enable_x64(False):
        assert working_dtype(np.ones(3)) == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_draws_have_the_dtype_of_the_data(dtype, x64):
    post = run_toy(x=X.astype(dtype))
    assert post.weights.dtype == post.params["mark"].dtype == dtype


def test_seeds_may_be_keys():
    assert_same_draws(run_toy(seed=7), run_toy(seed=jax.random.key(7)))
    assert_same_draws(run_toy(seed=7), run_toy(seed=jax.random.PRNGKey(7)))
    assert (run_toy(seed=7).num_clusters != run_toy(seed=8).num_clusters).any()
    assert (as_seed(jax.random.key(1, impl="rbg")) != as_seed(jax.random.key(2, impl="rbg"))).all()


def test_sampler_names():
    samplers = ["hybrid", walker, functools.partial(walker, tilt=5.0), lambda m, c: None]
    assert [*map(sampler_name, samplers)] == ["hybrid", "walker", "walker(tilt=5.0)", "custom"]


def test_labels_keep_their_partition():
    assert as_init([70, 5, 70, 9], 4).tolist() == [2, 0, 2, 1]
    assert as_init(pd.Series(["b", "a", "b"]), 3).tolist() == [1, 0, 1]
    assert as_init([[4, 4], [3.0, 8.0]], 2).tolist() == [[0, 0], [0, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("init", [1, 40, 60, np.arange(60) // 2])
def test_chains_start_where_they_are_told(init):
    post = run_toy(toy_model(ceiling=60.0), init=init, num_warmup=0, num_samples=1)
    wanted = init if np.ndim(init) == 0 else 30
    assert (abs(post.num_clusters - wanted) <= 1).all()


def test_default_starts_are_far_apart_however_many_the_rows():
    x = np.random.default_rng(0).normal(size=(20_000, 2))
    labels = starting_labels(None, x, as_seed(0), 20, 32)
    sizes = [len(np.unique(own)) for own in labels]
    assert min(sizes) <= 2 and max(sizes) == 16
    # The clusters differ in place, as a random deal's would not.
    assert max(np.linalg.norm(x[labels[0] == k].mean(0)) for k in range(sizes[0])) > 1
    np.testing.assert_array_equal(labels[16:], labels[:4])
    np.testing.assert_array_equal(labels[:3], starting_labels(None, x, as_seed(0), 3, 32))
