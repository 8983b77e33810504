"""Makes the site's front page, contents and Python reference, so that none of them is written twice."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import hpcsep

ROOT = Path(__file__).parents[1]
_OUTSIDE_LINK = re.compile(r"\]\(\.\./([^)#]+)\)")


def on_config(config: MkDocsConfig) -> None:
    """Take the contents from the README, in which each table of the manual follows a heading of its own."""
    manual = (ROOT / "README.md").read_text().partition("\n## Manual\n")[2]
    config.nav = [{"Start": "index.md"}]
    for section in manual.split("\n### ")[1:]:
        pages = re.findall(r"^\| \[(.+?)\]\(docs/(.+?)\)", section, re.MULTILINE)
        config.nav.append({section.partition("\n")[0]: [{title: page} for title, page in pages]})
    config.nav.append({"Python reference": "reference.md"})


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the README, the public functions' docstrings, and the job files and scripts that the pages link to."""
    front = (ROOT / "README.md").read_text().replace("](docs/", "](")
    entries = [f"::: hpcsep.{module}.{name}" for name, module in sorted(hpcsep._HOMES.items())]
    reference = "# Python reference\n\nEach of these is `hpcsep.NAME`. [Python](python.md) shows them in use.\n\n"
    files.append(File.generated(config, "index.md", content=front))
    files.append(File.generated(config, "reference.md", content=reference + "\n\n".join(entries)))
    linked = {name for page in (ROOT / "docs").glob("*.md") for name in _OUTSIDE_LINK.findall(page.read_text())}
    for name in sorted(linked):
        files.append(File.generated(config, name, content=(ROOT / name).read_bytes()))


def on_page_markdown(markdown: str, **_context: object) -> str:
    """Point the links that leave docs/ at the site's own copies."""
    return _OUTSIDE_LINK.sub(r"](\1)", markdown)
