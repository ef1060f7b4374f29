"""Tables, statistics and the report, on rows small enough to work by hand."""

import csv
import json
import math
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import cutest_runs
from cutest_runs import UsageError
from cutest_runs.presentation.comparison import compare, performance_ratios
from cutest_runs.records.rows import BLANK
from cutest_runs.records.settings import Settings

VERSION_1 = Path(__file__).parents[2] / "released" / "folders" / "version-1"
HOSTILE = "=<b>a|b_$x^{&%</script><script>window.ran=1</script>\x1b[31m"


def row(problem, solver, time, f=1.0, solved=True, **others):
    facts = {"problem": problem, "solver": solver, "time": time, "f": f, "solved": solved}
    counts = {"iterations": 5, "objective_evaluations": 7, "constraint_evaluations": 9}
    history = {"iteration": [0, 1], "rho": [1, 0.1], "violation": [1, 0], "optimality": [1, None]}
    usual = {"status": "CONVERGED", "best_objective": 1.0, "evaluation_time": time / 4}
    return BLANK | facts | counts | usual | {"history": history, "n": 2, "m": 1} | others


def folder(path, rows, **settings):
    path.mkdir(parents=True)
    manifest = {
        "format": 1,
        "settings": asdict(Settings(**settings)),
        "versions": {},
        "solvers": list(dict.fromkeys(row["solver"] for row in rows)),
        "problems": {row["problem"]: {"time_limit": 10.0} for row in rows},
    }
    (path / "run.json").write_text(json.dumps(manifest))
    (path / "results.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


@pytest.fixture
def duel(tmp_path):
    unknown = {"solved": False, "best_objective": None}
    rows = [
        *(row("P1", "a", 1.0), row("P1", "b", 2.0, f=1 + 5e-7)),
        *(row("P2", "a", 0.5), row("P2", "b", 4.0, f=0.5)),
        *(row("P10", "a", 3.0, solved=False, false_success=True), row("P10", "b", 1.0)),
        row("P11", "a", 1.0, status="INFEASIBLE", **unknown),
        row("P11", "b", 1.0, status="TIME_LIMIT", **unknown),
    ]
    return folder(tmp_path / "duel", rows)


def test_totals(duel):
    text = cutest_runs.table(duel, format="csv", summary=True)
    found = {name: values for name, *values in csv.reader(text.splitlines())}
    expected = {
        "solved": [2, 3],
        "false successes": [1, 0],
        "as a share": [1, 0],
        "solved by all": [2, 2],
        "time (s), shifted geometric mean": [
            math.sqrt(1.01 * 0.51) - 0.01,
            math.sqrt(2.01 * 4.01) - 0.01,
        ],
        "evaluations, shifted geometric mean": [9, 9],
        "mean time (s), failures at the limit": [
            (1.01 * 0.51 * 10.01 * 10.01) ** 0.25 - 0.01,
            (2.01 * 4.01 * 1.01 * 10.01) ** 0.25 - 0.01,
        ],
        "share of time in evaluations": [0.25, 0.25],
        "solved where the first failed": [1],
        "time over the first's, geometric mean": [4],
        "objective better than the first's": [1],
        "objective worse than the first's": [0],
        "status TIME_LIMIT": [0, 1],
    }
    for name, values in expected.items():
        assert [float(value) for value in found[name] if value] == pytest.approx(values), name


def test_profiles_keep_failures_in_the_denominator(duel):
    ratios = performance_ratios(compare([duel]), "time")
    assert ratios.tolist() == [[1, 1, np.inf, np.inf], [2, 8, 1, np.inf]]


def test_two_folders_show_what_was_won_and_lost(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")  # A narrow terminal lists only the rows that ran.
    old = folder(tmp_path / "old/x", [row("A", "s", 1, solved=False), row("B", "s", 1)])
    rows = [row("A", "s", 1), row("B", "s", 1, solved=False), row("C", "s", 1)]
    text = cutest_runs.table(old, folder(tmp_path / "new/x", rows, tol=1e-3))
    assert "Won by new/x/s against old/x/s (1): A\n" in text
    assert "Lost by new/x/s against old/x/s (1): B\n" in text
    assert "tol is 1e-06 in old/x and 0.001 in new/x" in text
    assert "not run" in text


@pytest.mark.parametrize(("width", "lines"), [(300, 1), (80, 2)])
def test_solvers_stack_on_a_narrow_terminal(duel, monkeypatch, width, lines):
    monkeypatch.setenv("COLUMNS", str(width))
    problems = cutest_runs.table(duel).split("\n\n")[0]
    assert sum("e+00" in line or "e-01" in line for line in problems.splitlines()) == 4 * lines


def test_names_stay_text_in_every_format(tmp_path):
    path = folder(tmp_path / "x", [row(HOSTILE, HOSTILE, 1.0)])
    tables = {
        name: cutest_runs.table(path, format=name, columns="time")
        for name in ("terminal", "markdown", "csv", "latex")
    }
    assert not any("\x1b" in text for text in tables.values())
    assert r"=\<b\>a\|b\_\$x" in tables["markdown"]
    assert r"a\textbar{}b\_\$x\textasciicircum{}\{\&\%" in tables["latex"]
    header, line = csv.reader(tables["csv"].splitlines())
    assert header[-1].startswith("'=<b>") and line[0].startswith("'=<b>")


def test_an_unfinished_folder_says_so(duel):
    file = duel / "results.jsonl"
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:3]))
    assert "holds 3 of 8 rows" in cutest_runs.table(duel, summary=True)
    with pytest.warns(UserWarning, match="holds 3 of 8 rows"):
        cutest_runs.table(duel, format="csv")
    file.write_text("")
    with pytest.raises(UsageError, match="no results yet"):
        cutest_runs.table(duel)


def test_a_version_1_folder_still_opens(tmp_path):
    path = shutil.copytree(VERSION_1, tmp_path / "old")
    frame = cutest_runs.load(path).set_index(["problem", "solver"])
    assert frame.f["HS71", "psqp"] == pytest.approx(17.0140173)
    assert frame.history["HS71", "psqp"]["rho"][-1] == frame.rho["HS71", "psqp"]
    assert frame.status["EG3:N=10000", "slsqp"] == "MISSING"
    assert "1.701402e+01" in cutest_runs.table(path)
    assert cutest_runs.report(path, figures="pdf") == path / "report.html"
    figures = {file.stem: file.read_bytes()[:4] for file in (path / "figures").iterdir()}
    assert {"profile-time", "rho-01", "convergence-01"} <= set(figures)
    assert set(figures.values()) == {b"%PDF"}


def test_the_report_in_a_browser(duel, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on the PATH")
    other = folder(tmp_path / "other", [row(HOSTILE, HOSTILE, 1.0, message=HOSTILE)])
    address = cutest_runs.report(duel, other).as_uri()
    offline = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=offline).new_page()
        errors, requests = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        names = page.locator("#problems tbody button")

        page.locator("#problems th", has_text="time").first.click()
        assert names.all_text_contents() == ["P2", "P1", "P11", "P10", HOSTILE]
        names.last.click()
        assert page.locator("#history h3").text_content() == HOSTILE
        assert page.locator("#history svg path").count() == 3
        page.select_option("#filter", "false")
        assert names.all_text_contents() == ["P10"]
        assert page.evaluate("window.ran") is None
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
