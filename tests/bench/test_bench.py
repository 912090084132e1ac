"""Measurements count what a run did, and reports pass it on."""

import dataclasses
import json

import jax
import numpy as np
import pytest

import pkjax as pk
from pkjax.bench import Measurement, Report, cases, measure, session
from pkjax.bench.hardware import MemoryWatch
from pkjax.bench.report import FILE_NAMES
from pkjax.bench.session import run_bench
from pkjax.posterior.diagnostics.convergence import ess
from tests.run.toy import X, run_toy, toy_model, walker

MEASUREMENT = Measurement(
    sampler="hybrid",
    rows=1000,
    chains=16,
    sweeps=8000,
    stored_draws=400,
    capacity=32,
    mean_num_clusters=3.0,
    ess={"num_clusters": 50.0, "largest_cluster": None},
    cpu_seconds=4.0,
    wall_seconds=2.0,
    compile_seconds=7.0,
    peak_memory=2**29,
)


def test_a_measurement_counts_warm_up_and_the_real_draws():
    options = {"num_chains": 5, "num_warmup": 20, "num_samples": 100, "thin": 2, "capacity": 16}
    result = measure(toy_model(), X, sampler=walker, init=3, **options)
    post = run_toy(thin=2)
    assert (result.sweeps, result.rows, result.stored_draws) == (5 * 220, 60, 100)
    assert result.ess["num_clusters"] == ess(post.num_clusters)
    assert result.ess["largest_cluster"] == ess(post.largest_cluster)
    assert min(result.cpu_seconds, result.wall_seconds, result.compile_seconds) > 0


def test_peak_memory_is_that_of_the_block():
    with MemoryWatch() as large:
        held = np.ones(2**28, np.uint8)
    del held
    with MemoryWatch() as small:
        pass
    assert large.peak > small.peak + 2**27


def test_the_table_gives_wall_then_cpu_rates():
    text = str(Report([MEASUREMENT]))
    row = "hybrid cpu cpu 1,000 16 4,000 | 2,000 25 | 12.5 - | - 7.0 s 512.0 MiB"
    assert row.split() in [line.split() for line in text.splitlines()]
    assert f"jax {jax.__version__}" in text


@pytest.mark.slow
def test_the_files_hold_the_figures_and_the_machine(tmp_path):
    more = dataclasses.replace(MEASUREMENT, chains=64, sweeps=32_000)
    report = Report([more, MEASUREMENT])
    numbers, picture = report.write(tmp_path / "new")
    assert (numbers.name, picture.name) == FILE_NAMES
    written = json.loads(numbers.read_text())
    assert written["measurements"][1]["per_cpu_second"]["sweeps"] == 2000
    assert written["hardware"]["versions"]["jax"] == jax.__version__
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert report.plot().axes[0].lines[0].get_xydata().tolist() == [[16, 4000], [64, 16_000]]


@pytest.mark.slow
def test_a_report_of_nothing_is_still_written(tmp_path):
    numbers, _ = Report([], left_out=["too large"]).write(tmp_path)
    assert json.loads(numbers.read_text())["left_out"] == ["too large"]


@pytest.mark.parametrize("options", [{"chains": [0]}, {"rows": [1.5]}, {"samplers": ["nuts"]}])
def test_a_bad_grid_is_refused(options):
    with pytest.raises(ValueError, match="must be"):
        run_bench(**options)


@pytest.mark.slow
def test_a_grid_names_what_did_not_fit():
    report = run_bench([2, 10**12], [10], ["hybrid"], num_warmup=5, num_samples=20)
    assert [(each.chains, each.rows, each.sweeps) for each in report.measurements] == [(2, 10, 50)]
    assert "Left out: hybrid, 10 rows, 1,000,000,000,000 chains" in str(report)


@pytest.mark.parametrize(("seconds", "made"), [(5, 3), (15, 2), (40, 1)])
def test_the_usual_runs_are_shown_as_they_end_and_keep_to_a_minute(monkeypatch, seconds, made):
    events = []

    def measure(*_, **__):
        events.append("run")
        return MEASUREMENT

    monkeypatch.setattr(session, "measure", measure)
    monkeypatch.setattr(session.time, "monotonic", lambda: 1 + seconds * events.count("run"))
    report = run_bench(show=lambda line: events.append(line.split()[0]))
    assert events[2:] == ["run", "hybrid"] * made
    assert len(report.left_out) == len(cases.quick(on_cpu=True)) - made


def test_a_measurement_names_the_shape_that_ran():
    with pk.kernels.shaped_for("plain"):
        result = measure(toy_model(), X, sampler=walker, init=3, num_chains=2, num_samples=20)
    assert (result.platform, result.shape) == ("cpu", "plain")
