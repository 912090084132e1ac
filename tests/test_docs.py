"""The manual's code runs, and its links lead somewhere. `make docs` checks the rest."""

import doctest
import re
from importlib import import_module
from pathlib import Path

import matplotlib
import pytest

from tests.exactness import thorough_unless

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
USUAL = {"README.md", "tutorial.md"}  # each other page compiles programs of its own


def text_of(path):
    return path.read_text(encoding="utf-8")


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```$", text_of(page), re.M | re.S)


def short_name(path):
    return str(path.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", thorough_unless(lambda page: page.name in USUAL, filter(code_of, PAGES)), ids=short_name
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [path for path in sorted((ROOT / "pkjax").rglob("*.py")) if ">>> " in text_of(path)],
    ids=short_name,
)
@pytest.mark.thorough
def test_the_examples_in_docstrings_run(source):
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    result = doctest.testmod(import_module(name), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=short_name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
