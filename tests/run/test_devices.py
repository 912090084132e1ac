"""Chains spread over devices and over hosts make the draws of one device."""

import socket

import pytest

import pkjax as pk
from pkjax.run.archive import read_archive
from tests.exactness import run
from tests.run.toy import GROWER, assert_same_draws, run_toy

pytestmark = [pytest.mark.slow, pytest.mark.vital]

SHARDED_HYBRID = """
import json, re, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import pkjax as pk
from pkjax.run.chains import Chains
from pkjax.run.plan import make_plan
from tests.exactness import POINTS

model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(0, 0.1, 2, 1))
chains = Chains(make_plan(model, POINTS, num_chains=3, capacity=12))
labels = chains.advance(10, thin=2).draws.fetch().whole["labels"]
operations = set(re.findall(r" ([a-z-]+)\\(", chains._program.as_text()))
devices = len(chains._state.labels.devices())
print(json.dumps({"labels": labels.tolist(), "operations": [*operations], "devices": devices}))
"""


@pytest.fixture
def two_hosts(spawn):
    def start(patience=100, seeds=(0, 0), **settings):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            host = {"port": probe.getsockname()[1], "patience": patience}
        return [spawn(host=host | {"index": i}, seed=seeds[i], **settings) for i in range(2)]

    return start


@pytest.mark.parametrize("num_chains", [2, 5])
@pytest.mark.thorough
def test_three_devices_grow_in_step_for_any_number_of_chains(spawn, num_chains):
    child = spawn(num_devices=3, hurried=False, num_chains=num_chains, num_samples=600)
    alone = run_toy(GROWER, num_chains=num_chains, num_samples=600)
    assert alone.run.capacity > 16 and child.printed()["devices"] == 3
    assert_same_draws(child.draws(), alone, rtol=1e-6)


@pytest.mark.thorough
def test_the_hybrid_sampler_on_two_devices_needs_no_collective(python):
    found = python("-c", SHARDED_HYBRID).printed()
    assert found["devices"] == 2 and "while" in found["operations"]
    words = ("all-", "collective", "reduce-scatter", "send", "recv")
    assert not [name for name in found["operations"] if name.startswith(words)]
    model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(0, 0.1, 2, 1))
    assert run(model, num_warmup=0, num_samples=10, thin=2).labels[:3].tolist() == found["labels"]


@pytest.mark.thorough
def test_two_hosts_resume_a_checkpoint_and_each_gets_the_whole_posterior(two_hosts, tmp_path):
    options = {"checkpoint": tmp_path / "run", "num_samples": 600}
    run_toy(GROWER, **options | {"num_samples": 10})
    hosts, alone = two_hosts(hurried=False, **options), run_toy(GROWER, num_samples=600)
    for host in hosts:
        assert host.printed()["devices"] == 2
        assert_same_draws(host.draws(), alone, rtol=1e-6)
    assert read_archive(tmp_path / "run" / "state.npz")[0]["draws"] == 600


@pytest.mark.thorough
def test_hosts_that_make_different_calls_are_refused(two_hosts):
    for host in two_hosts(seeds=(0, 1)):
        assert host.wait() == 1 and "they differ in seed." in host.errors


@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.thorough
def test_losing_a_host_ends_the_other_with_an_error(two_hosts, tmp_path, lost):
    folder = tmp_path / "run"
    hosts = two_hosts(patience=10, checkpoint=folder, num_samples=10**6, memory_budget=2**24)
    hosts[lost].until((folder / "draws-000002.npz").exists)
    hosts[lost].kill()
    survivor = hosts[1 - lost]
    assert survivor.wait() != 0
    # Whichever notices first: the run, or JAX's own watch on the other processes.
    assert "one was lost" in survivor.errors or "JAX distributed service" in survivor.errors
    assert not survivor.draws_file.exists()
