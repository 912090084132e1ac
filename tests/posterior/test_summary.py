import json
import re
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

import pkjax as pk
from pkjax.posterior.diagnostics import convergence
from pkjax.posterior.draws import NUM_STARTS
from tests.exactness import run
from tests.posterior.made import PLAIN, eight_points, from_labels, some_draws

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def autoregression(chains, draws, memory, seed=0):
    noise = np.random.default_rng(seed).normal(size=(chains, draws))
    for t in range(1, draws):
        noise[:, t] = memory * noise[:, t - 1] + np.sqrt(1 - memory**2) * noise[:, t]
    return noise


def wandering(chains, draws, change, seed=0, n=40):
    """A stationary chain on three clusters, in which each row moves with chance `change`."""
    random = np.random.default_rng(seed)
    labels = random.integers(3, size=(chains, draws, n))
    for t in range(1, draws):
        stays = random.random((chains, n)) > change
        labels[:, t][stays] = labels[:, t - 1][stays]
    return labels


def stuck(chains, draws, odd_chains, noise):
    """Two clusters of 30 rows in every draw, split one way or, in `odd_chains`, another."""
    random, rows = np.random.default_rng(0), np.arange(60)
    labels = np.tile(rows // 30, (chains, draws, 1))
    labels[odd_chains] = rows % 2
    for draw in labels.reshape(-1, 60) if noise else ():
        swapped = random.choice(60, noise, replace=False)
        draw[swapped] = draw[swapped[::-1]]
    return labels


@pytest.mark.parametrize("shape", [(4, 301), (1, 200), (64, 12), (2, 4), (3, 7)])
@pytest.mark.parametrize("memory", [-0.6, 0.0, 0.95])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.slow
def test_ess_and_rhat_equal_arviz(shape, memory, ties):
    from arviz_stats.base import array_stats

    trace = autoregression(*shape, memory)
    trace = np.round(4 * trace).astype(int) if ties else trace
    with np.errstate(divide="ignore"):
        ess, rhat = array_stats.ess(trace), array_stats.rhat(trace)
    assert convergence.ess(trace) == pytest.approx(ess, rel=1e-9)
    if len(trace) > 1:  # ArviZ does not compare the halves of one chain
        assert convergence.rhat(trace) == pytest.approx(rhat, rel=1e-9)


@pytest.mark.slow
def test_nested_rhat_equals_arviz():
    from arviz_stats.base import array_stats

    groups = np.arange(64) % NUM_STARTS
    trace = autoregression(64, 10, 0.8) + 0.05 * groups[:, None]
    theirs = array_stats.rhat_nested(trace, groups, method="identity")
    assert convergence.nested_rhat(trace[..., None])[0] == pytest.approx(theirs)


def test_a_real_run_is_summarised_rightly_and_raises_no_alarm():
    post = eight_points()
    summary, k = post.summary(), post.num_clusters
    assert summary.warnings == []
    assert "warning" not in str(post).lower()
    assert str(post) == repr(post) == str(summary)
    assert summary.num_clusters == pytest.approx({v: (k == v).mean() for v in np.unique(k)})
    assert summary.quantities["num_clusters"].mean == pytest.approx(k.mean())
    assert f"mean {k.mean():.2f}" in str(post)
    assert json.loads(json.dumps(summary.to_dict(), allow_nan=False)) == summary.to_dict()


@pytest.mark.parametrize(("chains", "draws"), [(256, 1), (256, 3), (512, 8), (128, 40), (70, 300)])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_many_short_healthy_chains_raise_no_alarm(chains, draws, seed):
    slow = {"theta": autoregression(chains, draws, 0.98, seed)}
    summary = from_labels(wandering(chains, draws, 0.02, seed), hyperparameters=slow).summary()
    assert summary.warnings == []
    assert draws < 4 or summary.quantities["theta"].rhat > 1.1  # which alone would mislead


@pytest.mark.parametrize("noise", [0, 6])
@pytest.mark.parametrize(
    ("chains", "draws", "odd_chains"),
    [
        (2, 50, [1]),
        (4, 200, [2]),
        (20, 100, [7]),
        (64, 30, np.s_[::2]),
        (64, 100, np.s_[:32]),  # not by start, so nested R-hat sees nothing
        (256, 20, np.s_[:100]),
        (256, 100, [17]),
    ],
)
def test_chains_stuck_with_the_same_sizes_raise_an_alarm(chains, draws, odd_chains, noise):
    post = from_labels(stuck(chains, draws, odd_chains, noise))
    assert np.ptp(post.num_clusters) == np.ptp(post.largest_cluster) == 0
    assert any("stuck" in warning for warning in post.summary().warnings)
    assert "Warning:" in str(post)
    assert from_labels(stuck(chains, draws, [], noise)).summary().warnings == []


def test_the_numbering_of_slots_changes_nothing():
    labels = wandering(4, 100, 0.3)
    renumbered = (labels + np.random.default_rng(1).integers(5, size=(4, 100, 1))) % 5
    assert str(from_labels(renumbered)) == str(from_labels(labels))


@pytest.mark.parametrize(
    ("chains", "change", "words"),
    [
        (128, lambda z: z + np.linspace(1, 0, 50), "drifting"),
        (256, lambda z: z + np.linspace(3, 0, 50) * (np.arange(256) % 2 - 0.5)[:, None], "started"),
        (4, lambda z: z + np.arange(4)[:, None], "have not mixed"),
        (1, lambda z: z, "ESS is below"),
    ],
)
def test_each_fault_is_named_with_its_cure(chains, change, words):
    trace = change(autoregression(chains, 50, 0.0))
    post = from_labels(np.zeros((chains, 50, 3), int), hyperparameters={"theta": trace})
    assert any(words in w and "theta" in w and "Raise" in w for w in post.summary().warnings)


@pytest.mark.parametrize("chains", [1, 2, 33])
@pytest.mark.parametrize("draws", [1, 2, 5])
@pytest.mark.parametrize("n", [1, 50])
def test_constant_and_tiny_runs_are_summarised(chains, draws, n):
    post = from_labels(np.zeros((chains, draws, n), int))
    summary = post.summary()
    assert summary.num_clusters == {1: 1.0}
    assert summary.quantities["num_clusters"] == (1, 0, 1, 1, None, None, None)
    assert bool(summary.warnings) == (chains < 32 and draws < 4)
    assert "nan" not in str(post)


def test_what_the_run_reports_is_passed_on_without_timings():
    labels = np.zeros((2, 10, 3), int)
    rates = {
        "acceptance_rate": np.full((2, 10), 0.03),
        "split_merge_rate": np.full((2, 10), np.nan),
    }
    news = {"exhausted_sweeps": 7, "interrupted": True, "notes": ["Slots grew."], "rates": rates}
    post = from_labels(labels, **news)
    for words in ("7 sweeps", "interrupted", "Note: Slots grew.", "Acceptance rate: 3.0%"):
        assert words in str(post)
    assert len(post.summary().warnings) == 3
    assert str(from_labels(labels, sampling_seconds=9.0, **news)) == str(post)


def test_thinned_storage_is_stated():
    assert "200 of each chain's 600" in some_draws(eight_points(), stride=3).summary().notes[-1]


def test_a_wide_law_of_k_is_binned_without_loss():
    labels = np.arange(90) % np.arange(1, 91)[None, :, None]
    bars = [line.split() for line in str(from_labels(labels)).splitlines() if "#" in line]
    assert len(bars) <= 20
    assert sum(float(bar[1].rstrip("%")) for bar in bars) == pytest.approx(100, abs=1)


def test_rare_values_of_k_share_no_bar_with_a_likely_one():
    labels = np.arange(9) % np.array([1, 2, *[4] * 1996, 5, 7])[None, :, None]
    bars = re.findall(r"^ +([\d-]+) +([\d.]+)%", str(from_labels(labels)), re.MULTILINE)
    assert bars == [("1-3", "0.1"), ("4", "99.8"), ("5-7", "0.1")]


@pytest.mark.slow
@pytest.mark.thorough
def test_printing_imports_no_heavy_library():
    code = (
        "import sys, numpy as np, pkjax as pk; from tests.posterior import made\n"
        "before = set(sys.modules)\n"
        "str(made.from_labels(np.random.default_rng(0).integers(3, size=(40, 20, 50))))\n"
        "heavy = {'arviz_stats', 'matplotlib', 'pandas', 'xarray'}\n"
        "assert not heavy & set(sys.modules) and 'scipy' not in set(sys.modules) - before"
    )
    root = __file__.rpartition("tests")[0]
    subprocess.run([sys.executable, "-c", code], check=True, cwd=root)


@pytest.mark.slow
@pytest.mark.parametrize("chains", [4, 64])
@pytest.mark.thorough
def test_a_sampler_that_really_sticks_raises_an_alarm(chains):
    summary = some_draws(two_ways_to_halve(), np.s_[:chains]).summary()
    assert summary.num_clusters[2] > 0.99
    assert any("stuck" in warning for warning in summary.warnings)


@cache
def two_ways_to_halve():
    """Four corners, begun as left and right or as top and bottom, with no move that splits."""
    corner = np.arange(80) % 4
    sides = np.stack([corner // 2, corner % 2])
    x = 10.0 * sides.T + np.random.default_rng(0).normal(size=(80, 2))
    model = pk.Mixture(pk.DirichletProcess(1e-12), pk.Normal.from_data(x))
    starts = sides[np.random.default_rng(0).integers(2, size=64)]
    return run(model, x, num_chains=64, num_samples=100, init=starts, sampler=PLAIN)
