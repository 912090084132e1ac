"""`pk.fit` runs where it is quickest, with a sampler that suits the place, and says where."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import pkjax as pk
from pkjax.fitting import tables
from pkjax.fitting.choice import choose
from pkjax.run import costs
from pkjax.run.checkpoint import saved_identity
from pkjax.run.sampler_choice import choose_sampler

CARD = SimpleNamespace(platform="gpu")


def planted(n):
    groups = np.arange(n) % 3
    return np.random.default_rng(0).normal(10 * groups[:, None], size=(n, 2)), groups


@pytest.fixture
def chosen(monkeypatch):
    """The devices that a fit would take, on a host that has a card."""
    cpu = jax.devices("cpu")

    def stop(*_, devices, **__):
        raise StopIteration(devices)

    def devices_of(rows, has_cpu=True, **options):
        def devices(backend=None):
            if backend == "cpu" and not has_cpu:
                raise RuntimeError("Unknown backend cpu")
            return cpu if backend == "cpu" else [CARD]

        monkeypatch.setattr(jax, "devices", devices)
        monkeypatch.setattr(tables, "make_plan", stop)
        with pytest.raises(StopIteration) as stopped:
            pk.fit(planted(rows)[0], **options)
        return stopped.value.value[0].platform

    return devices_of


def test_a_table_stays_on_the_host_unless_it_is_very_long_or_has_many_chains(chosen):
    assert (chosen(300), chosen(4000, num_chains=64), chosen(20_000)) == ("cpu",) * 3
    assert (chosen(300, num_chains=512), chosen(20_000, num_chains=64)) == ("gpu", "gpu")
    assert chosen(300, has_cpu=False) == "gpu"


def test_the_users_own_choice_of_device_is_kept(chosen):
    cpu = jax.devices("cpu")[0]
    assert chosen(300, num_chains=512, devices=cpu) == "cpu"
    with jax.default_device(cpu):
        assert chosen(300, num_chains=512) == "cpu"


@pytest.mark.parametrize(
    ("rows", "on_a_cpu"), [(30, "collapsed"), (60, "hybrid_allocating"), (90, "hybrid")]
)
def test_only_a_cpu_is_given_a_sampler_that_goes_row_by_row(monkeypatch, rows, on_a_cpu):
    monkeypatch.setattr(costs, "LONGEST_SHORT_TABLE", 50)
    monkeypatch.setattr(costs, "LONGEST_ALLOCATED", 80)
    choice = choose(planted(rows)[0], None, None)
    found = [
        choose_sampler(None, choice.model, rows, None, shape).__name__ for shape in ("cpu", "plain")
    ]
    assert found == [on_a_cpu, "hybrid"]


@pytest.mark.slow
def test_a_fit_says_where_it_ran_and_resumes_with_the_sampler_that_it_began_with(tmp_path):
    x, options = planted(30)[0][:, 0], {"max_sweeps": 40, "num_chains": 2, "progress": False}
    post = pk.fit(x, checkpoint=tmp_path / "run", **options)
    post.save(tmp_path / "saved.nc")
    for each in (post, pk.load(tmp_path / "saved.nc")):
        assert "on the CPU" in " ".join(str(each).split())
    saved = saved_identity(tmp_path / "run")["sampler"]
    resumed = choose_sampler(None, post.model, len(x), None, "plain", saved)
    assert resumed.__name__ == post.run.sampler == "collapsed"


@pytest.mark.vital
@pytest.mark.thorough
def test_the_accelerators_path_finds_a_long_tables_groups_with_a_rare_one():
    x, groups = planted(12_000)
    x[:12] += [[30, -30]] - 10 * groups[:12, None]
    groups[:12] = 3
    with pk.kernels.shaped_for("plain"):
        post = pk.fit(x, max_sweeps=40, progress=False)
    assert post.run.sampler == "hybrid" and not post.summary().warnings
    assert adjusted_rand_score(groups, post.partition().labels) == 1
