"""The manual's code runs and prints what the manual shows. `make docs` checks the rest."""

import doctest
import re
from collections import Counter
from decimal import Decimal
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from docs.outputs import PAGES, examples, run
from pkjax.run import plan

ROOT = Path(__file__).parents[1]
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?")


def text_of(path):
    return path.read_text(encoding="utf-8")


def short_name(path):
    return str(path.relative_to(ROOT))


def lines_of(text):
    """Each line's numbers, by its words and by how many lines with those words came before."""
    found, seen = {}, Counter()
    for line in filter(str.strip, text.splitlines()):
        words = " ".join(NUMBER.sub("0", line).split())
        seen[words] += 1
        found[words, seen[words]] = [number.replace(",", "") for number in NUMBER.findall(line)]
    return found


def faults(shown, reruns):
    """What in `shown` is further from the outputs under other seeds than chance would put it."""
    shown, reruns = lines_of(shown), [*map(lines_of, reruns)]
    times = Counter(line for own in reruns for line in own)
    found = [
        f"lacks {line[0]}" for line in times if times[line] == len(reruns) and line not in shown
    ]
    unseen = [f"has {line[0]}" for line in shown if line not in times]
    if len(unseen) > max(sum(times[line] == 1 for line in own) for own in reruns):
        found += unseen
    for line in (line for line in shown if times[line] > len(reruns) / 2):
        others = np.array([own[line] for own in reruns if line in own], float)
        for text, values in zip(shown[line], others.T, strict=True):
            last_digit = 10.0 ** Decimal(text).as_tuple().exponent
            reach = 3 * np.ptp(values) + (1.01 * last_digit if np.ptp(values) or "." in text else 0)
            if not values.min() - reach <= float(text) <= values.max() + reach:
                found.append(f"has {text} in {line[0]}")
    return found


@pytest.mark.parametrize(
    ("shown", "is_right"),
    [
        ("3 clusters of 1,344 rows\nmean 38.6, sd 2.6", True),
        ("4 clusters of 1,344 rows\nmean 38.8, sd 2.6", False),
        ("3 clusters of 1,345 rows\nmean 38.8, sd 2.6", False),
        ("3 clusters of 1,344 rows\nmean 40.0, sd 2.6", False),
        ("3 clusters of 1,344 birds\nmean 38.8, sd 2.6", False),
        ("3 clusters of 1,344 rows", False),
    ],
)
def test_outputs_may_differ_by_chance_and_by_no_more(shown, is_right):
    reruns = [f"3 clusters of 1,344 rows\nmean {mean}, sd 2.6" for mean in (38.8, 38.9) * 4]
    assert (not faults(shown, reruns)) == is_right


@pytest.mark.thorough
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.vital] * (page.name == "README.md"))
        for page in filter(examples, PAGES)
    ],
    ids=short_name,
)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch):
    """Another processor rounds otherwise, which has the effect of another seed."""
    printed, names = run(page, tmp_path)
    shown = {i: own["shown"] for i, own in enumerate(examples(page)) if own["shown"] is not None}
    if any(shown[i] != printed[i] for i in shown):
        reruns, as_seed = [printed], plan.as_seed
        for other in range(1, 8):
            monkeypatch.setattr(
                plan, "as_seed", lambda seed, n=other: as_seed(seed) ^ np.uint32(n << 8)
            )
            (tmp_path / str(other)).mkdir()
            reruns.append(run(page, tmp_path / str(other))[0])
        found = [fault for i in shown for fault in faults(shown[i], [own[i] for own in reruns])]
        assert not found, f"python -m docs.outputs {page}"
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
    assert len(quoted) > 10 and [piece for piece in pieces if piece not in source] == []
