"""What a fit writes: the rows, the posterior, and the report in a real browser."""

import csv
import json
import os
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import pkjax as pk
from pkjax.cli.rows import write_rows
from pkjax.cli.selection import select
from pkjax.data.io import ReadOptions, parse_table

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def report(browser, mixed_fit, tmp_path_factory):
    alone = tmp_path_factory.mktemp("alone") / "report.html"
    shutil.copy(mixed_fit.out / "report.html", alone)
    seen = SimpleNamespace(page=browser.new_page(offline=True), requests=[], complaints=[])
    seen.page.on("request", lambda request: seen.requests.append(request.url))
    seen.page.on("console", lambda message: seen.complaints.append(message.text))
    seen.page.goto(alone.as_uri())
    return seen


def test_the_rows_come_back_with_their_clusters(mixed_fit):
    with (mixed_fit.out / "clusters.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == [*mixed_fit.names[:-1], "'@note", "cluster", "certainty"]
    assert [row[:4] for row in rows] == [row[:4] for row in mixed_fit.rows]
    assert rows[2][4:6] == ["'=1+1", "'-2+A1 é"]
    assert [int(row[-2]) for row in rows] == mixed_fit.groups.tolist()
    assert all(0.5 < float(row[-1]) <= 1 for row in rows)


def test_the_json_and_the_saved_posterior_tell_of_the_run_asked_for(mixed_fit):
    found, post = json.loads(mixed_fit.done.stdout), pk.load(mixed_fit.out / "posterior.nc")
    assert sorted(os.listdir(mixed_fit.out)) == ["clusters.csv", "posterior.nc", "report.html"]
    assert (found["omitted_lines"], found["integrated_lines"]) == ([], [6, 9])
    assert post.labels.shape == (4, 60, 60)
    assert (type(post.model.prior), post.model.prior.theta) == (pk.DirichletProcess, 0.5)
    families = [type(part) for part in post.model.component.parts]
    assert families == [pk.MultivariateNormal, pk.Categorical]
    assert found["summary"]["num_clusters"]["mean"] == pytest.approx(post.num_clusters.mean())
    assert [cluster["size"] for cluster in found["clustering"]["clusters"]] == [40, 20]


def test_the_report_stands_alone_with_its_pictures(report):
    assert [url for url in report.requests if not url.startswith("data:")] == [report.page.url]
    assert report.complaints == []
    widths = report.page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 3
    assert min(widths) > 500
    assert report.page.locator("#charts svg").first.locator("circle").count() == 59  # one has a gap


def test_it_shows_the_clusters_and_tells_of_the_gaps(report):
    assert report.page.inner_text("#found") == "2 clusters"
    assert report.page.locator("#clusters td:nth-child(2)").all_inner_texts() == ["40", "20"]
    assert "2 cells in 2 rows had no value" in report.page.inner_text("main")


def test_names_and_cells_stay_text(report, mixed_fit):
    page = report.page
    assert page.title() == "Clusters in table.csv"
    assert page.locator("script, [onerror]").count() == 0
    assert page.locator("#doubtful th").all_inner_texts()[3:] == mixed_fit.names[1:5]
    lines = page.locator("#ranking td.left").all_inner_texts()
    assert {mixed_fit.rows[0][4], mixed_fit.rows[2][4]} <= set(lines)
    assert set(mixed_fit.names[1:3]) <= set(page.locator("svg text").all_text_contents())


@pytest.mark.parametrize("width", [375, 1280])
def test_it_fits_a_phone_and_a_desk(report, width):
    report.page.set_viewport_size({"width": width, "height": 800})
    assert report.page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize(
    ("text", "empty"),
    [
        ("a,b\n,\n1.5,2.5\n,\n\n3.5,4.1\n,\n", (2, 4, 7)),
        ('a\n1.5\n""\n2.5\n3.5\n""\n', (3, 6)),
        ("a\n1.5\n\n2.5\n3.5\n\n\n", (3,)),
        ("a\n\n1.5\n\n2.5\n\n3.5\n", ()),
        ("A title,\n,\na,b\n1.5,2.5\n3.5,4.1\n2.5,1.1\n,\nTotal,7.7\n", ()),
    ],
)
def test_a_row_with_no_value_keeps_its_place(tmp_path, text, empty):
    table = parse_table(text.encode(), "table", ReadOptions())
    assert table.empty_lines == empty
    count = len(table.lines)
    write_rows(tmp_path / "out", select(table, (), (), "auto"), np.arange(count), np.ones(count))
    with (tmp_path / "out").open(newline="") as file:
        written = [row[-2] for row in csv.reader(file)][1:]
    labels = dict(zip(table.lines.tolist(), map(str, range(count)), strict=True))
    assert written == [labels.get(line, "") for line in sorted([*labels, *empty])]


def test_the_report_shows_no_cell_of_a_column_that_was_left_out(mixed_fit):
    page = (mixed_fit.out / "report.html").read_text(encoding="utf-8")
    assert "+A1" not in page and not re.search(r">S\d+<", page)


TERMINATED = """
import os, signal, sys
import pkjax as pk
from pkjax.cli import main
save = pk.Posterior.save
pk.Posterior.save = lambda *args: (save(*args), os.kill(os.getpid(), signal.SIGTERM))
main(sys.argv[1:])
"""


def test_a_run_that_is_terminated_while_it_writes_leaves_no_draft(python, tmp_path):
    done = python("-c", TERMINATED, "fit", "--chains", 4, "--out", tmp_path)
    assert done.returncode == 143, done.stderr
    assert not [*tmp_path.iterdir()]
