"""The Python blocks of the README and the docs run, page by page, and their links hold."""

import re

import pytest

from helpers import COMM, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.long
@pytest.mark.as_shipped
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, folder, monkeypatch):
    if "import io4dolfinx" in page.read_text():
        pytest.importorskip("io4dolfinx")
    monkeypatch.chdir(folder)
    names = {}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), names)
    assert 0 < max(COMM.allgather(names["u"].x.array.max(initial=0))) < 100
    names.clear()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text()
    prose = BLOCK.sub("", text)
    links = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", prose)]
    files = [
        ROOT / name
        for name in re.findall(r"(?:demos|benchmarks|tests|docker|docs)/[\w/]+\.\w+", text)
    ]
    modules = re.findall(r"`(\w+/[\w/]+\.py)`", text)
    files += [ROOT / "wems_dolfinx" / name for name in modules if not (ROOT / name).exists()]
    assert [path for path in links + files if not path.exists()] == []
