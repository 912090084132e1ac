"""`pkjax fit` with --groups, --known and --weights, through to its files."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pkjax as pk

pytestmark = [pytest.mark.slow, pytest.mark.thorough]

MARKUP, FORMULA = "<b>north</b>", "=1+1"


@pytest.mark.parametrize("model", ["", "--prior dirichlet"])
def test_all_three_flags_reach_the_fit_and_its_files(model, tmp_path):
    random, high = np.random.default_rng(0), np.arange(40) >= 25
    table = pd.DataFrame(
        {
            "size": (12 * high + random.normal(size=40)).round(2),
            "site": np.where(np.arange(40) < 20, MARKUP, "south"),
            "kind": [FORMULA] * 3 + [None] * 37,
            "n": [2] * 39 + [0],
        }
    )
    table.to_csv(tmp_path / "in.csv", index=False)
    flags = f"--groups site --known kind --weights n --chains 2 --draws 50 --warmup 100 {model}"
    command = [sys.executable, "-m", "pkjax.cli", "fit", tmp_path / "in.csv", *flags.split()]
    found = json.loads(subprocess.check_output([*command, "--json", "--out", tmp_path / "out"]))

    clusters = [(own["name"], own["size"]) for own in found["clustering"]["clusters"]]
    assert clusters == [(FORMULA, 50), (None, 28)]
    shares = [own["mean"][1] for own in found["clustering"]["groups"]["shares"]]
    np.testing.assert_allclose(shares, [0, 28 / 38], atol=0.12)
    rows = pd.read_csv(tmp_path / "out" / "clusters.csv")
    assert rows["cluster name"].tolist() == [f"'{FORMULA}"] * 25 + ["(new)"] * 15
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert 'id="groups"' in page and "&lt;b&gt;north" in page and MARKUP not in page
    post = pk.load(tmp_path / "out" / "posterior.nc")
    assert post.density(12.0, group="south") > 3 * post.density(12.0, group=MARKUP)
