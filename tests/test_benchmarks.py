"""`make bench` fills the pages' markers, skips what it cannot run, and resumes."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def script(monkeypatch):
    """Import a module of benchmarks/, as its scripts do."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


@pytest.fixture
def bench(script, tmp_path):
    pages = script("bench").scratch_copy(tmp_path / "pages")
    return script("publishing").Bench(tmp_path / "runs", pages, jobs=1)


def read_pages(bench):
    return [(bench.pages / page).read_text("utf-8") for page in ("README.md", "docs/benchmarks.md")]


def without(texts, *names):
    return [re.sub(rf"(?s)<!--({'|'.join(names)})-->.*?<!--/\1-->", "", text) for text in texts]


def test_only_the_marked_texts_are_replaced(bench):
    before = read_pages(bench)
    for word in "first", "second":
        bench.publish({"small": f"| {word} |", "row-bounds": f"{word} | 1 | 2 | 3"})
    readme, page = read_pages(bench)
    assert "<!--small-->\n\n| second |\n\n<!--/small-->" in page
    assert "\n| <!--row-bounds-->second | 1 | 2 | 3<!--/row-bounds--> |\n" in readme
    assert without([readme, page], "small", "row-bounds") == without(before, "small", "row-bounds")


def test_a_text_without_markers_changes_nothing(bench):
    before = read_pages(bench)
    with pytest.raises(ValueError, match="no page has markers for nowhere"):
        bench.publish({"small": "new", "nowhere": "new"})
    assert read_pages(bench) == before


def test_a_part_without_one_of_its_peers_is_skipped(script, bench, monkeypatch, capsys):
    from cutest_runs.solvers import PEERS

    monkeypatch.setitem(PEERS, "uno-lbfgs", PEERS["uno-lbfgs"]._replace(library="absent_peer"))
    before = read_pages(bench)
    chosen = {"small": script("parts").small, "other": lambda _: {"dust": "The next part ran."}}
    assert script("bench").run_parts(bench, chosen) == ["small"]
    assert re.search("small: skipped.*absent_peer", capsys.readouterr().out)
    assert "The next part ran." in read_pages(bench)[1]
    assert without(read_pages(bench), "dust", "machine") == without(before, "dust", "machine")


def test_a_run_resumes_only_with_the_same_source(script, bench, tmp_path, monkeypatch):
    publishing = script("publishing")
    first = bench.run("batch", ["HS21"], ["slsqp"])["slsqp"]
    assert bench.remember("wait", lambda: 1) == 1

    again = publishing.Bench(tmp_path / "runs", bench.pages, jobs=1)
    second = again.run("batch", ["HS21", "HS35"], ["slsqp"])["slsqp"]
    assert second.finished.all() and second.time["HS21"] == first.time["HS21"]
    assert again.remember("wait", lambda: 2) == 1

    monkeypatch.setattr(publishing, "HERE", tmp_path)
    (tmp_path / "own_solvers.py").write_text("edited = True")
    assert publishing.Bench(tmp_path / "runs", bench.pages).remember("wait", lambda: 2) == 2
    with pytest.raises(SystemExit, match="changed during the run"):
        bench.publish({})
