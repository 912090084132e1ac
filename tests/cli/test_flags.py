"""The command up to where sampling would start."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import pkjax as pk
from pkjax.cli import flags, main
from pkjax.cli.folder import claim_folder
from pkjax.cli.results import Results
from pkjax.cli.rows import as_text, write_rows
from pkjax.cli.selection import select
from pkjax.data.io import ReadOptions, parse_table
from pkjax.kernels.samplers import SAMPLERS
from tests.posterior.made import from_labels


def invoke(line, input=None):
    return CliRunner().invoke(main, line.split(), input, catch_exceptions=False)


def test_the_galaxy_data_are_the_default():
    read = json.loads(invoke("fit --dry-run --json").stdout)
    (column,) = read["columns"]
    assert (read["rows"], column["name"], round(column["mean"], 2)) == (82, "velocity", 20.83)


def test_a_dry_run_reads_standard_input_and_loads_no_heavy_library(python):
    script = (
        "import sys; from pkjax.cli import main\n"
        "main(['fit', '-', '--dry-run'], standalone_mode=False)\n"
        "sys.exit(len({'jax', 'pandas', 'matplotlib', 'scipy'} & set(sys.modules)))"
    )
    done = python("-c", script, input="速度\n1,5\n2,25\n", env={"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")
    assert "mean 1.875" in done.stdout


@pytest.mark.parametrize(
    ("options", "data", "mean"),
    [
        ("--decimal comma", "x\n1,500\n2,500\n", 2),
        ("--decimal .", "x\n1,500\n2,500\n", 2000),
        ("--delimiter none --decimal point", "1,500\n2,500\n", 2000),
        ("--delimiter : --columns 2", "x:y\n1:7.5\n2:8.5\n", 8),
        ("--header 2", "5\n6\n7.5\n8.5\n", 8),
        ("--no-header --na GONE", "gone\n7.5\n8.5\n", 8),
        ("--na -999", "x\n7.5\n-999\n8.5\n", 8),
        ("--na -999", "x\n7.5\n-999.00\n8.5\n-9.99e2\n", 8),
        ("--na -99.9", "x;y\n7,5;1\n-99,90;2\n8,5;4\n", 8),
        ("--na -99,9", "x;y\n7,5;1\n-99,90;2\n8,5;4\n", 8),
        ("--skip-lines 1-2,6", "1\n2\nx\n7.5\n8.5\n16\n", 8),
        ("--encoding cp1250 --columns VÝŠKA,Ř", "výška;ř\n7,5;1\n8,5;2\n".encode("cp1250"), 8),
        ("--sampler Hybrid-Slice --prior log_beta --a 2", "x\n7.5\n8.5\n", 8),
    ],
)
def test_flags_overrule_the_guesses(options, data, mean):
    result = invoke(f"fit - --dry-run --json {options}", data)
    assert json.loads(result.stdout)["columns"][0]["mean"] == mean


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit .", ".: "),
        ("fit - --dry-run", "empty"),
        ("fit data.csv --columns z", "no column 'z'"),
        ("fit data.csv --encoding klingon", "--encoding klingon"),
        ("fit data.csv --header 9", "--header 9"),
        ("fit data.csv --header 1 --no-header", "not both"),
        ("fit data.csv --skip-lines 3-1", "--skip-lines"),
        ("fit data.csv --delimiter ab", "--delimiter"),
        ("fit data.csv --decimal x", "point or comma"),
        ("fit --skip-lines 3", "--skip-lines needs a FILE"),
        ("fit --chains 0", "--chains"),
        ("fit --sampler nuts", "hybrid_slice"),
        ("fit --prior dirichlet --sigma 0.5", "takes --theta, not --sigma"),
        ("fit --out data.csv", "is a file"),
        ("fit --out data.csv/below", "cannot be written"),
        ("fit --out old", "--overwrite"),
        ("fit old/clusters.csv --out old --overwrite", "is the input"),
        ("fit --colums x", "--columns"),
        ("bench --chains 1,x", "--chains"),
        ("bench --out data.csv", "is a file"),
        ("fot", "No such command"),
        ("--fast", "No such option"),
    ],
)
def test_a_mistake_gets_one_line(line, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("old").mkdir()
    for path in (Path("data.csv"), Path("old/clusters.csv")):
        path.write_text("x\n1.5\n2.5\n")
    result = invoke(line)
    assert result.exit_code in (1, 2)
    assert result.stdout == ""
    (message,) = result.stderr.splitlines()
    assert words in message
    assert Path("old/clusters.csv").read_text() == "x\n1.5\n2.5\n"


def test_overwrite_admits_earlier_results(tmp_path):
    (tmp_path / "a").touch()
    assert claim_folder(tmp_path, ["a", "b"], overwrite=True) == [tmp_path / "a", tmp_path / "b"]
    assert os.listdir(tmp_path) == ["a"]


def test_the_flags_offer_the_librarys_samplers_and_priors():
    assert set(flags.SAMPLERS) == set(SAMPLERS)
    for name, numbers in flags.PRIORS.values():
        prior = getattr(pk, name)(**numbers)
        assert {number: getattr(prior, number) for number in numbers} == numbers


def test_the_manual_names_every_flag():
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    options = [param.opts[0] for command in main.commands.values() for param in command.params]
    assert [flag for flag in options if flag.startswith("--") and f"`{flag}" not in manual] == []


def test_the_results_advise_in_flags():
    halves = np.stack([np.arange(3000) // 1500, np.arange(3000) % 2])
    labels = np.broadcast_to(halves[np.arange(64) % 2, None], (64, 12, 3000))
    results = Results(None, {}, from_labels(labels), 0)
    assert (
        "num_samples, or start from good labels with init."
        in results.posterior.summary().warnings[0]
    )
    assert results.summary.warnings[0].endswith("Raise --warmup and --draws.")
    assert "500 of 768 stored draws (see max_draws)\n" in str(results.clustering)
    assert "500 of 768 stored draws\n" in str(results)


def test_formulas_become_text_and_numbers_stay_numbers():
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1", "\r1", "-A1", "＝1", "-1-1"]
    harmless = ["-1.5", "+3", "-1,5", "-1e-3", "-12 000", "-5%", "-$5", "-", "a=b", ""]
    assert as_text(formulas + harmless) == [f"'{cell}" for cell in formulas] + harmless


def test_rows_go_back_in_their_own_dialect(tmp_path):
    table = parse_table(b"x;cluster\n-1,5;a\nNA;\n2,25;a\n", "test", ReadOptions())
    selection = select(table, missing="omit")
    write_rows(tmp_path / "rows.csv", selection, np.array([1, 0]), np.array([0.5, 1.0]))
    with (tmp_path / "rows.csv").open(encoding="ascii", newline="") as file:
        assert list(csv.reader(file, delimiter=";")) == [
            ["x", "cluster", "cluster (2)", "certainty"],
            ["-1,5", "a", "1", "0,5000"],
            ["NA", "", "", ""],
            ["2,25", "a", "0", "1,0000"],
        ]
