"""The manual's code runs and prints what the manual shows. `make docs` checks the rest."""

import doctest
import re
from difflib import SequenceMatcher
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from docs.outputs import PAGES, examples, run

ROOT = Path(__file__).parents[1]
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?")


def text_of(path):
    return path.read_text(encoding="utf-8")


def short_name(path):
    return str(path.relative_to(ROOT))


def likeness(shown, printed):
    """The share of the words that two outputs have in common, and of numbers that are close.

    Another processor rounds otherwise and so draws other chains, which rules out equality.
    """
    tokens = [re.findall(rf"{NUMBER.pattern}|\w+", text) for text in (shown, printed)]
    masked = [["0" if NUMBER.fullmatch(token) else token for token in own] for own in tokens]
    matcher = SequenceMatcher(None, *masked, autojunk=False)
    pairs = [
        [float(token.replace(",", "")) for token in (tokens[0][i + k], tokens[1][j + k])]
        for i, j, size in matcher.get_matching_blocks()
        for k in range(size)
        if masked[0][i + k] == "0"
    ]
    close = [np.isclose(*pair, rtol=0.2, atol=0.1) for pair in pairs]
    return matcher.ratio(), np.mean(close or [1])


def is_alike(shown, printed):
    words, numbers = likeness(shown, printed)
    return words >= 0.8 and numbers >= 0.6


@pytest.mark.parametrize(
    ("printed", "alike"),
    [
        ("3 clusters of 1,344 rows\nmean 38.9, sd 2.7", True),
        ("5 clusters of 1,344 rows\nmean 3.88, sd 0.26", False),
        ("3 components among 1,344 birds\nmean 38.8, sd 2.6", False),
        ("", False),
    ],
)
def test_outputs_may_differ_by_chance_and_by_no_more(printed, alike):
    assert is_alike("3 clusters of 1,344 rows\nmean 38.8, sd 2.6", printed) == alike


@pytest.mark.thorough
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.vital] * (page.name == "README.md"))
        for page in filter(examples, PAGES)
    ],
    ids=short_name,
)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path):
    printed, names = run(page, tmp_path)
    for example, output in zip(examples(page), printed, strict=True):
        if example["shown"] is not None:
            assert is_alike(example["shown"], output), f"python -m docs.outputs {page}\n{output}"
    if page.name in ("README.md", "tutorial.md"):  # both say that the species are found
        labels = names["post"].partition().labels
        assert adjusted_rand_score(names["penguins"]["species"], labels) > 0.9
        assert names["post"].summary().warnings == []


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


def test_each_quoted_warning_is_one_that_the_code_gives():
    source = " ".join(text_of(path) for path in (ROOT / "pkjax").rglob("*.py"))
    source = re.sub(r'"\s+f?"', "", source)  # a message may be split over lines
    quoted = re.findall(r'^### "(.*)"$', text_of(ROOT / "docs" / "warnings.md"), re.M)
    pieces = [piece.strip() for heading in quoted for piece in heading.split("…")]
    assert len(quoted) > 15 and [piece for piece in pieces if piece not in source] == []
