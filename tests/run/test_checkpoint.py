"""Resuming and extending runs, and every way in which a checkpoint can go wrong."""

import json
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import pkjax as pk
from pkjax.run import archive
from pkjax.run.schedule import Run
from tests.exactness import POINTS, run
from tests.run.child import hurry
from tests.run.toy import GROWER, X, arrays, assert_same_draws, run_toy, toy_model, walker

ENDLESS = {"num_samples": 10**6, "memory_budget": 2**24}
VERSION_1 = Path(__file__).with_name("checkpoint_v1")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.npz")}


def saved(folder, name="draws"):
    state = folder / "state.npz"
    return archive.read_archive(state)[0][name] if state.exists() else 0


def assert_resumes(folder, **options):
    """Going on from the checkpoint gives the draws of an unbroken run."""
    options = ENDLESS | options | {"num_samples": saved(folder) + 100}
    resumed = run_toy(GROWER, checkpoint=folder, **options)
    unbroken = run_toy(GROWER, **options)
    index = resumed._draws.index  # thinned for the longer run that was first asked for
    assert len(unbroken._draws.index) == unbroken.num_clusters.shape[1]
    np.testing.assert_array_equal(resumed.num_clusters, unbroken.num_clusters)
    np.testing.assert_array_equal(resumed.weights, unbroken.weights[:, index])
    np.testing.assert_array_equal(resumed.params["mark"], unbroken.params["mark"][:, index])


def press_ctrl_c(monkeypatch, after_sweeps):
    advance = Run.advance

    def advance_then_press(self, most_sweeps):
        sweeps = advance(self, min(most_sweeps, 7))
        if self.chains.sweeps - sweeps < after_sweeps <= self.chains.sweeps:
            signal.raise_signal(signal.SIGINT)
        return sweeps

    monkeypatch.setattr(Run, "advance", advance_then_press)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [2**30, 300_000])
@pytest.mark.thorough
@pytest.mark.vital
def test_a_run_is_extended_through_growth_and_thinning(folder, budget):
    for num_samples in (3, 37, 250, 600, 600):
        options = {"num_samples": num_samples, "memory_budget": budget}
        post = run_toy(GROWER, checkpoint=folder, **options)
        assert_same_draws(post, run_toy(GROWER, **options))
    assert post.run.capacity > 16


def test_a_save_leaves_earlier_draws_alone(folder):
    run_toy(checkpoint=folder, num_samples=500)
    before = {path.name: path.stat() for path in folder.glob("*.npz")}
    run_toy(checkpoint=folder, num_samples=510)
    after = {path.name: path.stat() for path in folder.glob("*.npz")}
    assert abs(after.pop("state.npz").st_size - before.pop("state.npz").st_size) < 10
    assert all(after[name].st_mtime_ns == before[name].st_mtime_ns for name in before)
    added = sum(after[name].st_size for name in after.keys() - before.keys())
    assert 0 < added < sum(stat.st_size for stat in before.values()) / 20


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    whole = run_toy()
    press_ctrl_c(monkeypatch, 50)
    with pytest.warns(UserWarning, match="interrupted"):
        post = run_toy()
    drawn = post.num_clusters.shape[1]
    assert post.run.interrupted and not whole.run.interrupted and 30 <= drawn < 37
    np.testing.assert_array_equal(post.labels, whole.labels[:, :drawn])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_warm_up_raises_and_is_resumed(folder, monkeypatch):
    model, options = toy_model(ceiling=15.0, exhausted_level=1.0), {"num_warmup": 400}
    press_ctrl_c(monkeypatch, 390)
    with pytest.raises(KeyboardInterrupt):
        run_toy(model, checkpoint=folder, **options)
    assert 390 <= saved(folder, "sweeps") < 400
    monkeypatch.undo()
    with pytest.warns(RuntimeWarning):
        resumed, unbroken = run_toy(model, checkpoint=folder, **options), run_toy(model, **options)
    assert_same_draws(resumed, unbroken)
    assert resumed.run.notes == unbroken.run.notes


OTHER_RUNS = [
    ({"x": X + 1e-12}, "data"),
    ({"model": toy_model(ceiling=11.0)}, "model"),
    ({"model": pk.Mixture(pk.PitmanYor(0.3, 1.5), toy_model().component)}, "model"),
    ({"sampler": lambda model, capacity: walker(model, capacity)}, "sampler"),
    ({"seed": 1}, "seed"),
    ({"init": 4}, "init"),
    ({"num_chains": 6}, r"num_chains \(5 there, 6 here\)"),
    ({"num_warmup": 21}, "num_warmup"),
    ({"thin": 2}, "thin"),
    ({"capacity": 24}, "capacity"),
]


@pytest.mark.parametrize(("options", "name"), OTHER_RUNS, ids=[name for _, name in OTHER_RUNS])
def test_another_run_is_refused(folder, options, name):
    run_toy(checkpoint=folder)
    before = contents(folder)
    with pytest.raises(ValueError, match=f"with different {name}"):
        run_toy(checkpoint=folder, **options)
    assert contents(folder) == before


def test_a_run_is_not_shortened(folder):
    run_toy(checkpoint=folder)
    with pytest.raises(ValueError, match="already holds 100 draws"):
        run_toy(checkpoint=folder, num_samples=99)


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("name", ["state.npz", "draws-000001.npz"])
@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-1], flip_a_bit, None]
)
def test_a_damaged_file_is_named_and_left_alone(folder, name, damage):
    post = run_toy(checkpoint=folder)
    whole = (folder / name).read_bytes()
    (folder / name).write_bytes(damage(whole)) if damage else (folder / name).unlink()
    before = contents(folder)
    with pytest.raises(ValueError, match=f"damaged: {name}"):
        run_toy(checkpoint=folder)
    assert contents(folder) == before
    (folder / name).write_bytes(whole)
    assert_same_draws(run_toy(checkpoint=folder), post)


def test_draws_of_another_run_are_noticed(folder, tmp_path):
    run_toy(checkpoint=folder)
    run_toy(checkpoint=tmp_path / "other", seed=1)
    shutil.copy(tmp_path / "other" / "draws-000001.npz", folder)
    with pytest.raises(ValueError, match="damaged: draws-000001"):
        run_toy(checkpoint=folder)


def test_a_newer_format_is_refused(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 2)
        run_toy(checkpoint=folder)
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        run_toy(checkpoint=folder)


def version_1_run(folder):
    """The call that wrote the sample."""
    model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(0.0, 0.1, 2.0, 1.0))
    options = {"num_chains": 2, "num_warmup": 5, "num_samples": 4, "capacity": 8}
    return pk.sample(model, [-2, -1, 0, 3, 4], checkpoint=folder, progress=False, **options)


def test_version_1_still_opens(folder, compilations):
    shutil.copytree(VERSION_1, folder)
    post = version_1_run(folder)
    with np.load(VERSION_1 / "draws-000001.npz") as draws:
        assert json.loads(draws["header"].tobytes())["version"] == 1
        np.testing.assert_array_equal(post.labels, draws["whole/labels"], strict=True)
        np.testing.assert_array_equal(post.num_clusters, draws["scalars/num_clusters"])
    assert not compilations


@pytest.mark.slow
def test_the_real_sampler_resumes_exactly(folder, monkeypatch):
    model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(0, 0.1, 2, 1))
    unbroken = run(model, POINTS, num_samples=60)
    hurry(monkeypatch.setattr)
    run(model, POINTS, num_samples=25, checkpoint=folder)
    assert_same_draws(run(model, POINTS, num_samples=60, checkpoint=folder), unbroken)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_kills_at_random_moments_lose_nothing(folder, spawn):
    moments = random.Random(0)
    for _ in range(3):
        before, child = saved(folder), spawn(checkpoint=folder, **ENDLESS)
        child.until(lambda: saved(folder) > before)  # noqa: B023
        time.sleep(moments.uniform(0, 0.03))
        assert child.kill() == -signal.SIGKILL
    assert_resumes(folder)


@pytest.mark.slow
@pytest.mark.parametrize("draft", [".state.npz.*.tmp", ".draws-*.tmp"])
def test_a_kill_in_the_middle_of_a_write_loses_nothing(folder, spawn, draft):
    def caught_writing():
        child.pause()
        if any(folder.glob(draft)):
            return True
        child.process.send_signal(signal.SIGCONT)
        return False

    child = spawn(checkpoint=folder, **ENDLESS)
    child.until(lambda: saved(folder) > 0)
    child.until(caught_writing)
    child.kill()
    assert any(folder.glob(draft))
    assert_resumes(folder)
    assert not any(folder.glob(".*"))


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_a_failed_write_keeps_the_last_checkpoint(folder, spawn):
    run_toy(GROWER, checkpoint=folder)
    before = contents(folder)
    child = spawn(checkpoint=folder, num_samples=1000, largest_file=3000)
    assert child.wait() == 1
    assert contents(folder) == before and not any(folder.glob(".*"))
    assert "could not be written: File too large" in child.errors
    assert_resumes(folder)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_a_second_run_is_refused_and_ctrl_c_keeps_the_first(folder, spawn):
    child = spawn(checkpoint=folder, **ENDLESS)
    child.until(lambda: saved(folder) > 0)
    with pytest.raises(RuntimeError, match="in use by another run"):
        run_toy(GROWER, checkpoint=folder, **ENDLESS)
    child.process.send_signal(signal.SIGINT)
    assert child.printed()["interrupted"] and "interrupted" in child.errors
    drawn = child.draws()["0.num_clusters"]
    assert drawn.shape[1] == saved(folder)
    unbroken = arrays(run_toy(GROWER, num_samples=drawn.shape[1]))
    np.testing.assert_array_equal(drawn, unbroken["0.num_clusters"])
    assert_resumes(folder)
