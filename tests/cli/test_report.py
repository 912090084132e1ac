"""The report in a real browser, for posteriors made by hand."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest

import pkjax as pk
from pkjax.cli import report
from pkjax.cli.account import account_of
from pkjax.cli.results import Results
from pkjax.cli.selection import select
from pkjax.data.io import ReadOptions, parse_table
from tests.posterior.made import from_labels

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]

BREAKOUT = '"></text></svg><script>1</script>'
THIRDS = np.arange(90) % 3


def results_of(cells, labels, columns=()):
    """A fit of the table `cells` in which every draw has `labels`."""
    text = io.StringIO()
    csv.writer(text).writerows([cells, *zip(*cells.values(), strict=True)])
    table = parse_table(text.getvalue().encode(), "table.csv", ReadOptions(header=1))
    selection = select(table, columns, ["normal"])
    data = {own.column.name: own.values for own in selection.variables}
    families = {
        v.column.name: (pk.Normal, pk.Categorical)[v.is_category] for v in selection.variables
    }
    component = pk.Product.from_data(data, families, "integrate")
    mixture = pk.Mixture(pk.DirichletProcess(1.0), component)
    post = from_labels(np.tile(labels, (2, 4, 1)), component.encode(data), mixture)
    return Results(selection, account_of(selection), post, seed=0)


@pytest.fixture
def opened(browser, monkeypatch):
    # The sampler's plots are slow to draw, and are seen in the test of a real fit.
    monkeypatch.setattr(report, "_picture", lambda *_: "")
    page = browser.new_page(offline=True)

    def show(results, facts=None):
        facts = facts or results.to_dict()
        page.set_content(
            report.render_report(facts, results.selection, results.posterior, results.clustering)
        )
        return page

    yield show
    page.close()


def lines(page, selector):
    each = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent.trim()))"
    return page.locator(f"{selector} tbody tr").evaluate_all(each)


def measured(centres, seed=0):
    return np.random.default_rng(seed).normal(centres).round(2)


@pytest.mark.thorough
def test_the_clusters_come_first_with_the_late_column_that_explains_them(opened):
    cells = {f"noise {j}": measured(0 * THIRDS, j) for j in range(14)}
    cells |= {"dose": 10 * THIRDS + np.resize([-1.5, 1.5], 90), "site": np.array([*"abc"])[THIRDS]}
    page = opened(results_of(cells, THIRDS, columns=list(cells)[:-1]))
    assert page.inner_text("h1") == "3 clusters in table.csv"
    order = page.locator("main [id]").evaluate_all("all => all.map(one => one.id)")
    wanted = ["clusters", "ranking", "charts", "doubtful", "sampler"]
    assert [name for name in order if name in wanted] == wanted
    assert lines(page, "#clusters")[2][:4] == ["2", "30", "33%", "100%"]
    assert lines(page, "#clusters")[2][4].startswith("high dose (20.0)")
    dose = ["dose", "1.00", "mean (SD)", "0.0 (1.5)", "10.0 (1.5)", "20.0 (1.5)", "10.0 (8.3)"]
    assert lines(page, "#ranking")[0] == dose
    assert len(lines(page, "#ranking") + lines(page, "#ranking-rest")) == 15
    assert lines(page, "#unfitted")[0] == ["site", "1.00", "a", "100%", "0%", "0%", "33%"]
    assert "dose" in page.locator("#doubtful th").all_inner_texts()
    assert "with the 4 columns left out here" in page.inner_text("main")
    assert all("dose" in text for text in page.locator("#charts figcaption").all_inner_texts())


def test_every_category_has_its_share_and_missing_cells_theirs(opened):
    towns = [f"town {chr(97 + row % 15)}" for row in range(90)]
    answers = ["" if row < 9 else "yes" if row % 3 else "no" for row in range(90)]
    page = opened(results_of({"town": towns, "answer": answers}, THIRDS, ["town", "answer"]))
    every = lines(page, ".categories")
    assert sorted(line[0] for line in every) == sorted(set(towns))
    assert ["town a", "20%", "0%", "0%", "7%"] in every
    shown = [line[-5:] for line in lines(page, "#ranking")]
    assert ["8 others", "40%", "60%", "60%", "53%"] in shown
    assert ["yes", "0%", "100%", "100%", "67%"] in shown
    assert ["(missing)", "10%", "10%", "10%", "10%"] in shown
    assert page.locator("#charts circle").count() == 81
    assert "Not drawn: 9 rows with a missing cell." in page.inner_text("#charts")


def test_the_browser_draws_names_in_the_charts_as_text(opened):
    kinds = np.array(["アデリー", "</text><a>", "企鹅"])[THIRDS]
    cells = {"体重": measured(9 * THIRDS), BREAKOUT: measured(9 * THIRDS, 1), "種類": kinds}
    page = opened(results_of(cells, THIRDS))
    assert {*cells, *kinds} <= set(page.locator("svg text").all_text_contents())
    assert page.locator("script, svg a").count() == 0


def test_dots_lie_where_the_ticks_say_and_a_wild_one_is_owned_up_to(opened):
    across = np.append(-1e6, np.resize([10.5, 20.0, 30.0], 90)[1:])
    page = opened(results_of({"x": across, "y": measured(9 * THIRDS)}, THIRDS, ["x", "y"]))
    chart = page.locator("#charts figure").first
    assert "Not drawn: 1 row far off the axes." in chart.inner_text()
    assert chart.locator(".title.end").text_content() == "x"
    tick = chart.locator("text:not([class]):text-is('20')").get_attribute("x")
    dots = chart.locator(".shade1 circle")
    assert dots.evaluate_all("all => all.map(dot => dot.getAttribute('cx'))") == [tick] * 30


def test_one_cluster_is_not_said_to_be_parted(opened):
    page = opened(results_of({"size": measured(0 * THIRDS)}, 0 * THIRDS))
    assert page.inner_text("#found") == "1 cluster"
    assert page.locator("#ranking thead th").all_inner_texts() == ["Column", "", "All rows"]
    assert page.locator("#charts rect").count() > 5


def test_it_says_what_it_leaves_out_of_many_rows_and_clusters(opened):
    labels = np.arange(3264) % 102
    page = opened(results_of({"x": measured(labels), "y": measured(labels % 7, 1)}, labels))
    assert len(lines(page, "#clusters")) == 100
    assert "The other 2 hold 64 rows" in page.inner_text("main")
    dots = page.locator("#charts circle").count()
    assert f"A sample of {dots:,} rows is drawn." in page.inner_text("#charts")
    page.set_viewport_size({"width": 375, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_components_are_not_called_clusters(opened):
    results = results_of({"x": measured(9 * THIRDS), "y": measured(0 * THIRDS, 1)}, THIRDS)
    parts = results.clustering
    merged = replace(parts, labels=THIRDS // 2, _unmerged=lambda: parts)
    vars(results)["clustering"] = merged
    page = opened(results, results.to_dict() | {"disputed_lines": [5, 8]})
    assert page.inner_text("#found") == "2 clusters"
    inside = [text.split(" (")[0] for text in page.locator("#clusters li").all_inner_texts()]
    assert inside == ["A part of 30 rows: low x", "A part of 30 rows: high x"]
    assert lines(page, "#diagnostics")[0][:2] == ["number of components", "3.00"]
    assert "disagree on lines 5, 8." in page.inner_text("#disputed")
