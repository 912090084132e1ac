"""What runs meet on clusters and accelerators."""

import errno
import fcntl
import os

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import pkjax as pk
from pkjax._backend import cgroups
from pkjax.components import Groups
from pkjax.numpyro.alarms import stop_if
from pkjax.run import compiling, memory
from pkjax.run.chains import Chains
from pkjax.run.checkpoint import Checkpoint
from pkjax.run.plan import make_plan
from tests.run.test_lowering import faults
from tests.run.toy import GROWER, X, assert_same_draws, run_toy, toy_model, walker


@pytest.mark.parametrize(
    ("membership", "top", "limit", "statistics"),
    [
        ("0::/slurm/job/step/task", "", "memory.max", "file 7000\nanon {}"),
        ("4:cpu,memory:/slurm/job/step/task", "memory", "memory.limit_in_bytes", "total_rss {}"),
    ],
)
def test_a_limit_on_an_outer_cgroup_is_kept_to(
    tmp_path, monkeypatch, membership, top, limit, statistics
):
    task = tmp_path / top / "slurm/job/step/task"
    task.mkdir(parents=True)
    (task / limit).write_text("max\n")
    (task.parents[1] / limit).write_text(f"{2**40 + 1234}\n")
    (task.parents[1] / "memory.stat").write_text(statistics.format(2**40))  # by other tasks too
    (tmp_path / "own").write_text(f"9:pids:/elsewhere\n{membership}\n")
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIPS", tmp_path / "own")
    assert memory.free_on_host() == 1234


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_marker_left_by_another_host_is_named_with_its_cure(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", no_locks)
    plan = make_plan(toy_model(ceiling=10), X, sampler=walker)
    (tmp_path / "lock").write_text("12345\nanother-host\n")
    with pytest.raises(RuntimeError, match=f"delete {tmp_path}/lock"):
        Checkpoint(tmp_path, plan, {}).__enter__()
    (tmp_path / "lock").unlink()
    with Checkpoint(tmp_path, plan, {}):
        assert (tmp_path / "lock").exists()


def test_alarms_without_a_cpu_back_end_refuse_to_run_unwatched(monkeypatch):
    def no_cpu(backend=None):
        raise RuntimeError("Unknown backend cpu")

    assert "callback" in str(jax.make_jaxpr(lambda flag: stop_if(flag, "fault"))(True))
    monkeypatch.setattr(jax, "local_devices", no_cpu)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.make_jaxpr(lambda flag: stop_if(flag, "fault"))(True)


def test_a_users_matrix_products_are_at_full_precision():
    mixing = np.float32([[1, 0.5], [0, 2]])
    base = {"loc": dist.MultivariateNormal(np.zeros(2, np.float32), scale_tril=mixing.T)}
    family = pk.Custom(base, lambda loc: dist.Normal(mixing @ loc, 1.0))

    def everything(key, x):
        params, labels = family.draw_base(key, 3, x), jnp.zeros(len(x), jnp.int32)
        moved = family.update_params(key, params, Groups(x, labels, 3))
        return moved, family.log_likelihood(params, x), family.draw_rows(key, params, labels, x)

    assert faults(everything, jax.random.key(0), np.ones((5, 2), np.float32)) == []


@pytest.mark.thorough
def test_a_run_keeps_to_its_own_mesh(python):
    script = """
import json, jax
jax.config.update("jax_num_cpu_devices", 2)
from tests.run.toy import run_toy
with jax.set_mesh(jax.make_mesh((2,), ("data",))):
    inside = [run_toy(devices=jax.devices()[:n]) for n in (1, 2)]
print(json.dumps([post.num_clusters.tolist() for post in inside]))
"""
    assert python("-c", script).printed() == [run_toy().num_clusters.tolist()] * 2


@pytest.mark.thorough
def test_chains_in_microbatches_make_the_same_draws(monkeypatch):
    together = run_toy(GROWER, num_samples=600)
    monkeypatch.setattr(compiling, "microbatch_that_fits", lambda *_: 2)
    with jax.default_device(jax.devices()[0]):
        monkeypatch.setattr("pkjax._backend.placement.usable_cores", lambda: 1)
        assert_same_draws(run_toy(GROWER, num_samples=600), together)
    assert together.run.capacity > 16


def test_microbatches_shrink_until_the_compilers_own_figure_fits(monkeypatch):
    def greedy(key, state, model, x):
        table = jnp.sort(jnp.outer(x + state.labels, x), axis=0)
        return state._replace(log_masses=table.sum(1)[: len(state.counts)]), {}

    def sampler(model, capacity):
        return pk.kernels.Kernel(model, capacity, (greedy,), walker(model, capacity).setup)

    monkeypatch.setattr(memory, "free_on_host", lambda: 2**30)
    x = np.arange(3000.0)  # 34 MiB for each table, which no estimate foresees
    chains = Chains(make_plan(toy_model(), x, sampler=sampler, num_chains=128))
    assert chains.prepare().memory_analysis().temp_size_in_bytes < 2**30
    assert 4 <= chains.compiler.microbatch <= 16


def test_the_prior_is_fitted_without_copying_what_is_as_long_as_the_rows():
    chains = Chains(make_plan(toy_model(), X, sampler=walker, num_chains=5, capacity=16))
    assert (chains.sizes.counts == chains.state.counts).all()
    assert all(len(X) not in leaf.shape for leaf in jax.tree.leaves(chains.sizes))
