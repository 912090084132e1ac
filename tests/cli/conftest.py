"""Running the command as a user does: in a process of its own, since it changes JAX's settings."""

import csv
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

# Text that a page, a plot or a spreadsheet might take for an instruction.
MARKUP = "<img src=x onerror=\"document.title='ran'\">"
TEX = r"$\frac{cost$"
FORMULA = "=1+1"

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        give_up = pytest.fail if os.getenv("CI", "").lower() == "true" else pytest.skip
        give_up(f"The report is tested in a browser, and none of {BROWSERS} is on PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    kept = {
        name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))
    }
    return kept | {"XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache"))}


@pytest.fixture(scope="session")
def python(environment):
    def run(*args, env=None, **options):
        command = [sys.executable, *map(str, args)]
        env = environment | (env or {})
        return subprocess.run(command, env=env, capture_output=True, encoding="utf-8", **options)

    return run


@pytest.fixture(scope="session")
def pkjax(python):
    return lambda *args, **options: python("-m", "pkjax.cli", *args, **options)


@pytest.fixture(scope="session")
def mixed_fit(pkjax, tmp_path_factory):
    """A fit of two plain groups in mixed columns, with gaps and awkward text."""
    folder, random = tmp_path_factory.mktemp("mixed"), np.random.default_rng(0)
    groups = np.arange(60) % 3 // 2
    names = ["id", MARKUP, TEX, "visits", "kind", "@note"]
    rows = [
        [
            f"S{row}",
            f"{random.normal(20 * group - 30):.2f}",
            f"{random.normal(1000 + 500 * group, 20):.0f}",
            str(random.poisson(1 + 12 * group)),
            ["</td><script>document.title='ran'</script>", FORMULA][group],
            f"-{row}+A1 é",
        ]
        for row, group in enumerate(groups)
    ]
    rows[4][1], rows[7][3] = "NA", ""
    with (folder / "table.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([names, *rows])
    out = folder / "new" / "out"
    flags = "--prior dirichlet --theta 0.5 --chains 4 --draws 60 --warmup 50 --seed 3 --json"
    done = pkjax("fit", folder / "table.csv", "--out", out, *flags.split())
    assert done.returncode == 0, done.stderr
    return SimpleNamespace(names=names, rows=rows, groups=groups, out=out, done=done)
