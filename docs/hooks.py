"""What mkdocs adds to the pages in this folder: the reference, the README and the examples."""

import json
import posixpath
import re
import textwrap
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

from docs.surface import members, public_objects, signature

ROOT = Path(__file__).parents[1]
# Files that live outside docs/, with the page that each becomes.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
} | {f"examples/{path.name}": f"examples/{path.stem}.md" for path in ROOT.glob("examples/*.py")}
SECTION = re.compile(r"<!-- reference: (.*) -->")
STYLE = """
.wy-nav-content { max-width: 60em; }
.rst-content table.docutils td, .rst-content table.docutils th { white-space: normal; }
.rst-content .highlight pre { padding: 0; }
.rst-content .highlight pre code { border: 0; }
"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in OUTSIDE.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        if source.endswith(".py"):
            text = f"# {source}\n\n```python\n{text}```\n"
        files.append(File.generated(config, page, content=text))
    style = HtmlFormatter().get_style_defs(".highlight") + STYLE
    files.append(File.generated(config, "manual.css", content=style))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if SECTION.search(markdown):
        markdown = _with_reference(markdown)
    folder = "" if page.file.src_uri in OUTSIDE.values() else "docs"
    return re.sub(r"(?<=\]\()(?!https?:)[\w./-]+", lambda link: _in_site(folder, link[0]), markdown)


def _in_site(folder: str, target: str) -> str:
    """Links are written to work in the repository, where the files lie differently."""
    path = posixpath.normpath(posixpath.join(folder, target))
    return OUTSIDE.get(path, path.removeprefix("docs/"))


def _with_reference(markdown: str) -> str:
    """Put each public name in the section that lists the subpackage where it is defined."""
    # The names that the page's own text mentions are the main ones, and come first.
    objects = sorted(public_objects(), key=lambda item: f"`{item[0]}`" not in markdown)
    entries = [(value.__module__.split(".")[1], _entry(name, value)) for name, value in objects]
    if homeless := dict(entries).keys() - " ".join(SECTION.findall(markdown)).split():
        raise PluginError(f"docs/api.md has no section for {sorted(homeless)}")
    return SECTION.sub(
        lambda section: "\n\n".join(text for home, text in entries if home in section[1].split()),
        markdown,
    )


def _entry(name: str, value: Any) -> str:
    options: dict[str, Any] = {"heading": name, "toc_label": name}
    opening = ""
    if isinstance(value, type):  # mkdocstrings reads the source, and sees no Equinox constructor
        call = textwrap.fill(value.__name__ + signature(value), 90, subsequent_indent="    ")
        opening = f"### {name}\n\n" + f"```python\n{call}\n```\n\n" * bool(signature(value))
        shown = [title.rpartition(".")[2] for title, _ in members(name, value)]
        options = {"members": shown, "heading_level": 4, "show_root_heading": False}
    return f"{opening}::: {value.__module__}.{value.__name__}\n    options: {json.dumps(options)}"
