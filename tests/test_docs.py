"""The manual's code runs as it is printed, its links lead somewhere, and it lists what is public."""

import importlib
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rtkin import FaultCode
from tests.support.tutorials import follow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    """The README's program gets a process of its own, as a newcomer's does. The others share what is loaded."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "page.py").write_text(code(page), "utf-8")
    monkeypatch.chdir(tmp_path)
    if page.name == "README.md":
        subprocess.run([sys.executable, "page.py"], check=True)
    else:
        runpy.run_path("page.py", run_name="__main__")


@pytest.mark.parametrize("page", sorted((ROOT / "docs/tutorials").glob("*.md")), ids=lambda page: page.name)
def test_a_tutorial_works_as_written_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_troubleshooting_has_a_row_for_every_fault_code():
    rows = re.findall(
        r"^\| `(\w+)` \|.+\|.+\|.+\|$", (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(rows) == sorted(code.name for code in FaultCode if code)


def test_the_readme_and_the_site_list_every_page():
    readme, site = ((ROOT / name).read_text("utf-8") for name in ("README.md", "mkdocs.yml"))
    names = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    assert [name for name in names if f"(docs/{name})" not in readme] == []
    assert [name for name in names if f" {name}\n" not in site] == []


@pytest.mark.parametrize(
    "module", re.findall(r"^## `([\w.]+)`", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
)
def test_the_reference_lists_every_public_name(module):
    section = (ROOT / "docs/api.md").read_text("utf-8").split(f"## `{module}`")[1].split("\n## ")[0]
    package = importlib.import_module(module)
    assert all(hasattr(package, name) for name in package.__all__)
    assert [name for name in package.__all__ if not re.search(rf"`{name}\b", section)] == []
