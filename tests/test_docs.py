"""The manual's Python blocks run, page by page in one namespace, and its links lead somewhere."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A block that begins with such a line is saved, for later blocks to import or to give to the lab.
FILE_NAME = re.compile(r"# (\w+\.py)\n")
FENCED = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
LOCAL_LINK = re.compile(r"\]\((?!\w+:|#)([^)#\s]+)")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    monkeypatch.syspath_prepend(tmp_path)
    for block in BLOCK.finditer(text):
        if named := FILE_NAME.match(block[1]):
            with open(named[1], "a", encoding="utf-8") as file:
                file.write(block[1])
            importlib.invalidate_caches()
            continue
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that tracebacks give the line
        exec(compile(padding + block[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_local_links_exist(page):
    targets = LOCAL_LINK.findall(FENCED.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []
