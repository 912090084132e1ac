"""Run the manual's examples, and renew what it shows of them: `python -m docs.outputs [PAGE...]`.

A page's `python` blocks run in order, in one namespace. A `text` block that directly follows one
holds what it prints. A picture that it saves replaces the one of that name in docs/.
"""

import io
import re
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib

DOCS = Path(__file__).resolve().parent
PAGES = sorted([*DOCS.parent.glob("*.md"), *DOCS.glob("*.md")])
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(\n```text\n(?P<shown>.*?)^```\n)?", re.M | re.S
)


def examples(page: Path) -> list[re.Match[str]]:
    return list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def run(page: Path, folder: Path) -> tuple[list[str], dict[str, Any]]:
    """What each of a page's examples prints when run in `folder`, and the names that they leave."""
    matplotlib.use("agg")
    printed, names = [], {"__name__": "__main__"}
    for example in examples(page):
        with chdir(folder), redirect_stdout(io.StringIO()) as output:
            exec(compile(example["code"], str(page), "exec"), names)
        printed.append(re.sub(r" +$", "", output.getvalue(), flags=re.M).strip("\n") + "\n")
    return printed, names


def renew(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        printed = run(page, Path(folder))[0]
        for picture in Path(folder).glob("*.png"):
            if (DOCS / picture.name).exists():
                shutil.copy(picture, DOCS)
    text = page.read_text(encoding="utf-8")
    for example, output in reversed(list(zip(examples(page), printed, strict=True))):
        if example["shown"] is not None:
            text = text[: example.start("shown")] + output + text[example.end("shown") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    showing = [page for page in PAGES if any(e["shown"] is not None for e in examples(page))]
    for page in map(Path, sys.argv[1:] or showing):
        renew(page)
