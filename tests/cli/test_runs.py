"""Whole runs of the command."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pkjax as pk

pytestmark = pytest.mark.slow

BACKEND = (
    "import jax; from pkjax._backend.process import start_backend\n"
    "start_backend(); print(jax.local_device_count(), int(jax.jit(lambda x: x + 1)(1)))"
)


@pytest.mark.thorough
def test_the_galaxy_run_prints_its_findings_and_repeats_them_from_the_cache(pkjax, environment):
    first = pkjax("fit")
    assert first.returncode == 0, first.stderr
    assert "256 chains" in first.stdout
    assert "Number of clusters" in first.stdout
    assert "Warning" not in first.stdout
    assert "Compiled in" in first.stderr
    assert len(set(re.findall(r"(\d+) slots", first.stderr))) == 1  # each size compiles anew
    cache = Path(environment["XDG_CACHE_HOME"], "pkjax")
    programs = sorted(cache.iterdir())
    assert programs
    assert pkjax("fit").stdout == first.stdout
    assert sorted(cache.iterdir()) == programs


@pytest.mark.vital
@pytest.mark.thorough
def test_a_tables_second_run_compiles_none_of_its_programs(pkjax, tmp_path):
    table = pk.datasets.penguins().select_dtypes("float").to_csv(index=False)
    settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    first, again = (pkjax("fit", "-", input=table, env=settings) for _ in range(2))
    assert first.returncode == 0 and again.stdout == first.stdout
    assert "kept_by_pkjax" in first.stderr and "kept_by_pkjax" not in again.stderr


@pytest.mark.thorough
def test_a_named_file_gets_its_clusters_printed(pkjax):
    x = pk.datasets.galaxy()
    done = pkjax("fit", "-", "--chains", 256, "--draws", 100, input="\n".join(map(str, x)))
    slowest = np.sort(x)[:7]  # a gap of 5,000 km/s parts them from the rest
    assert re.search(rf"\n\d +7 .* \({slowest.mean():.2f}\)", done.stdout)
    assert "max_draws" not in done.stdout


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.thorough
def test_ctrl_c_keeps_the_draws_and_a_checkpoint_resumes_them(pkjax, environment, tmp_path):
    # A shell starts background jobs with SIGINT ignored, which a child would inherit.
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from pkjax.cli import main; main()"
    )
    common = ["fit", "--json", "--warmup", "5"]
    saved = [*common, "--checkpoint", str(tmp_path / "saved")]
    command = [sys.executable, "-c", script, *saved, "--draws", "20000"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command, env=environment, **pipes) as process:
        next(line for line in process.stderr if re.search(r" \d\d+/20005", line))
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate()
    assert process.returncode == 130
    assert "Traceback" not in errors
    found = json.loads(output)
    assert found["interrupted"]
    assert 0 < found["summary"]["draws"] < 20000
    draws = ["--draws", found["summary"]["draws"] + 10]
    resumed, unbroken = (json.loads(pkjax(*line, *draws).stdout) for line in (saved, common))
    assert resumed["summary"]["num_clusters"] == unbroken["summary"]["num_clusters"]
    other = pkjax(*saved, *draws, "--seed", 1)
    assert (other.returncode, other.stdout) == (1, "")
    assert "different --seed" in other.stderr.splitlines()[-1]


def test_a_mistake_that_only_the_library_sees_gets_one_line(pkjax):
    done = pkjax("fit", "-", "--sigma", 1.5, input="x\n1.5\n2.5\n")
    assert done.returncode == 1
    (message,) = done.stderr.splitlines()
    assert "sigma must lie in" in message


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="sets the affinity")
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.thorough
def test_there_is_a_device_for_each_usable_core(python, count):
    cores = sorted(os.sched_getaffinity(0))[:count]
    script = f"import os; os.sched_setaffinity(0, {cores})\n{BACKEND}"
    assert python("-c", script, env={"JAX_PLATFORMS": "cpu"}).stdout == f"{len(cores)} 2\n"


@pytest.mark.thorough
def test_the_users_settings_are_respected(python, tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_NUM_CPU_DEVICES": "3"}
    assert python("-c", BACKEND, env=settings | {"JAX_PLATFORMS": "cpu"}).stdout == "3 2\n"
    assert any(tmp_path.iterdir())


@pytest.mark.thorough
def test_a_cache_that_cannot_be_written_is_done_without(python, tmp_path):
    (tmp_path / "file").touch()
    done = python("-c", BACKEND, env={"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "file" / "a")})
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.thorough
def test_bench_measures_the_grid_asked_for(pkjax, tmp_path):
    grid = shlex.split("--chains 2 --rows 20 --samplers hybrid --draws 20 --warmup 5 --json")
    done = pkjax("bench", *grid, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert [(row["chains"], row["rows"]) for row in report["measurements"]] == [(2, 20)]
    assert json.loads((tmp_path / "bench.json").read_text()) == report
    assert "--overwrite" in pkjax("bench", *grid, "--out", tmp_path).stderr


@pytest.mark.slow
def test_a_run_begun_with_fixed_bases_resumes_once_they_are_named(pkjax, tmp_path):
    random = np.random.default_rng(0)
    table = {
        "a": random.normal(size=40),
        "n": random.poisson(3, 40) * 1.0,
        "b": random.normal(size=40),
    }
    pd.DataFrame(table).to_csv(tmp_path / "t.csv", index=False)
    families = {"a": pk.MultivariateNormal, "b": pk.MultivariateNormal, "n": pk.Poisson}
    model = pk.Mixture(pk.DirichletProcess(1.0), pk.Product.from_data(table, families))
    options = {"num_chains": 2, "num_warmup": 10, "progress": False, "checkpoint": tmp_path / "run"}
    begun = pk.sample(model, table, num_samples=20, **options)
    flags = "--prior dirichlet --family a,b=multivariate-normal --family n=poisson --draws 30"
    where = "--checkpoint", tmp_path / "run", "--out", tmp_path
    done = pkjax("fit", tmp_path / "t.csv", *flags.split(), *where)
    assert done.returncode == 0, done.stderr
    labels = pk.load(tmp_path / "posterior.nc").labels
    assert labels.shape == (2, 30, 40) and (labels[:, :20] == begun.labels).all()
