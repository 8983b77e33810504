"""The manual says what the product does."""

import re

import pytest

from hpcsep.job.reference import key_reference
from hpcsep.model.scan import ARRAYS
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_key_reference_is_current():
    listed = (ROOT / "docs" / "job-file.md").read_text().partition("<!-- keys -->")[2]
    assert listed.strip() == key_reference(), "replace the end of docs/job-file.md with the output of `hpcsep keys`"


def test_every_level2_dataset_is_described():
    text = (ROOT / "docs" / "output.md").read_text()
    assert [name for name in ARRAYS if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_example_of_separate_runs():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "separation.md").read_text(), re.DOTALL)
    names = {}
    exec(example, names)
    assert names["one"].gain.shape == (3000,)
    assert names["feed"].gain.shape == (4, 3000)
