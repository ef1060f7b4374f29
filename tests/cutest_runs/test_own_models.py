"""Batches of a user's own models: resuming, and what tables and reports say of them."""

import json
import shutil

import pytest

import cutest_runs
from cutest_runs import UsageError
from cutest_runs.suites import resolve

QUIET = {"jobs": 1, "progress": False}
MODEL = """
import psqp
from parts.costs import shift

def problem(start=1.0):
    return psqp.Problem(lambda x: (x[0] ** 2 - 1) ** 2 + shift * x[0], [start], xl=-2, xu=2)
"""


@pytest.fixture
def model(tmp_path):
    folder = tmp_path / "models #1"
    (folder / "parts").mkdir(parents=True)
    (folder / "parts" / "costs.py").write_text("from numbers_ import shift")
    (folder / "numbers_.py").write_text("shift = 0.2")
    (folder / "m.py").write_text(MODEL)
    return folder / "m.py"


def test_a_changed_neighbour_is_not_resumed(model, tmp_path):
    cutest_runs.run(model, "psqp", tmp_path / "run", **QUIET)
    model.with_name("unrelated.py").write_text("shift = 5")
    assert len(cutest_runs.run(model, ["psqp", "slsqp"], tmp_path / "run", **QUIET)) == 2
    model.with_name("numbers_.py").write_text("shift = 50")
    with pytest.raises(UsageError, match=r"numbers_\.py, which m\.py imports, has changed"):
        cutest_runs.run(model, "trust-constr", tmp_path / "run", **QUIET)


def test_a_folder_without_digests_of_imports_resumes(model, tmp_path):
    cutest_runs.run(model, "psqp", tmp_path / "run", **QUIET)
    file = tmp_path / "run" / "run.json"
    manifest = json.loads(file.read_text())
    for key in ("imports", "path"):
        del manifest["problems"]["m.py"][key]
    file.write_text(json.dumps(manifest))
    assert cutest_runs.run(model, "slsqp", tmp_path / "run", **QUIET).success.all()


def test_the_csv_table_serves_as_a_list_anywhere(model, tmp_path):
    items = [str(model), f"{model}:problem:start=-1"]
    cutest_runs.run(items, "psqp", tmp_path / "run", **QUIET)
    (tmp_path / "table.csv").write_text(cutest_runs.table(tmp_path / "run", format="csv"))
    assert resolve([tmp_path / "table.csv"]) == resolve(items)


@pytest.fixture
def two_minima(model, tmp_path):
    """Four solvers, of which the second has ended in the other well."""
    solvers = [
        "psqp:record_inner=true,subsolver=cd",
        "slsqp",
        "trust-constr",
        "psqp:subsolver=adal",
    ]
    cutest_runs.run([model, "HS71"], solvers, tmp_path / "run", source="s2mpj", **QUIET)
    file = tmp_path / "run" / "results.jsonl"
    records = list(map(json.loads, file.read_text().splitlines()))
    for record in records:
        if record["problem"] == "m.py":
            record |= {"solved": True, "f": 0.2 if record["solver"] == "slsqp" else -0.2}
    file.write_text("\n".join(map(json.dumps, records)))
    return tmp_path / "run"


def test_a_worse_minimum_is_marked(two_minima):
    text = cutest_runs.table(two_minima)
    assert text.count("solved, worse") == 1
    assert "Solved by slsqp at a worse minimum than another's (1): m.py" in text
    assert ", worse" not in cutest_runs.table(two_minima, format="csv")


def test_the_report_in_a_browser(two_minima):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no browser")
    address = cutest_runs.report(two_minima).as_uri()
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page(
            viewport={"width": 1366, "height": 768}
        )
        page.goto(address)
        assert page.title() == "Solver report: run"
        assert page.evaluate("frame.scrollWidth <= frame.clientWidth")
        page.click("#problems button:text('HS71')")
        widths = (
            "[...document.querySelectorAll('.curve')].map((c) => c.getAttribute('stroke-width'))"
        )
        assert len(set(page.evaluate(widths))) == 1
        on_curves = """[...document.querySelectorAll('.plots circle')].map((dot) =>
            [...dot.parentNode.querySelectorAll('.curve')].some((curve) =>
                curve.isPointInStroke(new DOMPoint(dot.cx.baseVal.value, dot.cy.baseVal.value))))"""
        assert set(page.evaluate(on_curves)) == {True}
        assert page.locator("svg[aria-label^='Duality gap'] circle").count() > 2
        page.select_option("#filter", "worse")
        assert page.locator("#problems tbody tr").count() == 1
