"""Tables, statistics and the report, on records few enough to check in the head."""

import csv
import io
import json
import math
import re
import shutil
import subprocess
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import cutest_runs
from cutest_runs import UsageError
from cutest_runs.presentation import figures
from cutest_runs.presentation.comparison import compare, performance_ratios
from cutest_runs.records.results import BLANK
from cutest_runs.records.settings import Settings

VERSION_1 = Path(__file__).parents[2] / "released" / "folders" / "version-1"
HOSTILE = "=<b>a|b_$x^{&%</script><script>window.ran=1</script>\x1b[31m"


def record(problem, solver, time, f=1.0, solved=True, **others):
    facts = {"problem": problem, "solver": solver, "time": time, "f": f, "solved": solved}
    counts = {"iterations": 5, "objective_evaluations": 7, "constraint_evaluations": 9}
    history = {"iteration": [0, 1], "rho": [1, 0.1], "violation": [1, 0], "optimality": [1, None]}
    usual = {
        "status": "CONVERGED",
        "success": solved,
        "best_objective": 1.0,
        "evaluation_time": time / 4,
    }
    return BLANK | facts | counts | usual | {"history": history, "n": 2, "m": 1} | others


def folder(path, records, **settings):
    path.mkdir(parents=True)
    manifest = {
        "format": 1,
        "settings": asdict(Settings(**settings)),
        "versions": {},
        "solvers": list(dict.fromkeys(record["solver"] for record in records)),
        "problems": {record["problem"]: {"time_limit": 10.0} for record in records},
    }
    (path / "run.json").write_text(json.dumps(manifest))
    (path / "results.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.fixture
def swept(tmp_path):
    """Three cells of a grid. P3 is left out of the means, since one combination fails on it."""
    places = {"a": (0.1, 0.05, [10, 70]), "b": (0.1, 0.5, [0, 0]), "c": (HOSTILE, 0.5, [30, 0])}
    records = [
        record(
            problem, solver, 1.0, solved=(problem, solver) != ("P3", "b"), inner_iterations=count
        )
        for solver, (*_, counts) in places.items()
        for problem, count in zip(("P1", "P2", "P3"), [*counts, 999], strict=True)
    ]
    path = folder(tmp_path / "swept", records)
    sweep = {
        solver: {"base": "psqp", "values": {"theta": theta, "beta_v": beta_v}}
        for solver, (theta, beta_v, _) in places.items()
    }
    manifest = json.loads((path / "run.json").read_text())
    (path / "run.json").write_text(json.dumps(manifest | {"sweep": sweep}))
    return path


def test_a_sweep_is_a_grid_of_counts_and_means(swept):
    text = cutest_runs.table(swept, format="markdown", summary=True)
    grid = text[text.index("| psqp |") :].split("\n\n")[0].splitlines()
    cells = [[cell.strip() for cell in line.rsplit("|", 3)[1:3]] for line in grid]
    assert cells[0] == [r"beta\_v=0.05", r"beta\_v=0.5"] and "over the 2 that" in text
    assert cells[3:5] == [["3", "2"], ["", "3"]]
    assert cells[6:8] == [["30.0", "0.0"], ["", "10.0"]]  # √(20·80) − 10, and √(40·10) − 10
    assert r"\<script\>" in grid[4] and "<script>" not in text
    assert "sweep beta_v,0.05,0.5,0.5" in cutest_runs.table(swept, format="csv", summary=True)
    assert r"beta\_" in cutest_runs.table(swept, format="latex", summary=True)
    assert len({figures.colour(index) for index in range(60)}) == 60


@pytest.fixture
def duel(tmp_path):
    unknown = {"solved": False, "best_objective": None}
    records = [
        *(record("P1", "a", 1.0), record("P1", "b", 2.0, f=1 + 5e-7)),
        *(record("P2", "a", 0.5), record("P2", "b", 4.0, f=0.5)),
        *(record("P10", "a", 3.0, solved=False, false_success=True), record("P10", "b", 1.0)),
        record("P11", "a", 1.0, status="INFEASIBLE", **unknown),
        record("P11", "b", 1.0, status="TIME_LIMIT", **unknown),
    ]
    return folder(tmp_path / "duel", records)


def test_totals(duel):
    text = cutest_runs.table(duel, format="csv", summary=True)
    found = {name: values for name, *values in csv.reader(text.splitlines())}
    expected = {
        "solved": [2, 3],
        "false successes": [1, 0],
        "plainly wrong": [1, 0],
        "solved at the best known objective": [2, 3],
        "evaluations over the first's, geometric mean": [1],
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


def test_a_run_that_goes_on_past_the_solution_enters_no_ratio(tmp_path):
    records = [
        record("A", "a", 1.0, factorizations=6),
        record("A", "b", 2.0),
        record("B", "a", 1.0),
    ]
    path = folder(
        tmp_path / "x", [*records, record("B", "b", 30.0, success=False, status="TIME_LIMIT")]
    )
    headline, details = cutest_runs.table(path, summary=True).split("\n\n")
    assert len(headline.splitlines()) == 2 + 6
    assert re.search(r"^solved +2 +2$", headline, re.M)
    assert re.search(r"^time, relative to the first +1\.00 +2\.00$", headline, re.M)
    assert re.search(r"^  typical factorisations +6\.0$", details, re.M)


def test_a_failed_trial_shows_why(tmp_path):
    crash = {"solved": False, "status": "CRASHED", "message": "out of\npaper"}
    boast = {"solved": False, "false_success": True, "violation": 0.25, "kkt": 0.0}
    path = folder(tmp_path / "x", [record("A", "s", 1, **crash), record("B", "s", 1, **boast)])
    assert "A: crashed: out of paper" in cutest_runs.table(path, summary=True)
    assert "B: FALSE SUCCESS: Success was claimed where the violation is 2.5e-01" in (
        cutest_runs.table(path)
    )
    assert cutest_runs.table(path, format="csv").splitlines()[1].endswith(",out of paper")


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.sampled_from([-1, 0, 10**400, "", "rho"]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.just("iteration"), inner),
    max_leaves=4,
)


@settings(
    derandomize=True, max_examples=100, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(st.sampled_from(list(BLANK)), JSON)
def test_any_value_in_a_record_gives_a_table_or_a_message(duel, name, value):
    records = [record("P1", "a", 1.0) | {name: value}, record("P1", "b", 2.0)]
    (duel / "results.jsonl").write_text("".join(json.dumps(each) + "\n" for each in records))
    try:
        assert "P1" in cutest_runs.table(duel)
    except UsageError as error:
        assert f"line 1 is damaged: {name} must be" in str(error)


@pytest.mark.parametrize(("columns", "width"), [(None, 345), ("all", 345), ("result,time", 230)])
def test_latex_compiles_and_fits_the_page(tmp_path, columns, width):
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not on the PATH")
    solvers = [
        "ρ₀ ≤ 1e-3, é ß 漢 --",
        "psqp:penalty_update=steering,subsolver=adal",
        HOSTILE,
        "W" * 70,
    ]
    problems = ["LUKVLE10+infeasible:N=10000,M=20000", "[*]", HOSTILE]
    failed = {"solved": False, "false_success": True, "f": -1e-100, "factorizations": 10**6}
    records = [record(p, s, 1234.5, **failed) for p in problems for s in solvers]
    path = folder(tmp_path / "x", records)
    body = cutest_runs.table(path, format="latex", columns=columns, page_width=width)
    preamble = r"\documentclass[12pt]{article}\usepackage{booktabs,longtable}"
    text = rf"{preamble}\textwidth={width}pt\begin{{document}}" + f"\n{body}\n" + r"\end{document}"
    (tmp_path / "paper.tex").write_text(text, encoding="ascii")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_the_legend_is_off_the_plot_and_equal_curves_all_show(tmp_path):
    records = [record("A", f"_psqp:{'option=value,' * k}", 1.0) for k in range(9)]
    figure = figures.profile(compare([folder(tmp_path / "x", records)]), "time")
    figure.draw_without_rendering()
    (axes,), (legend,) = figure.axes, figure.legends
    box = legend.get_window_extent()
    assert len(legend.texts) == 9 and not box.overlaps(axes.get_tightbbox())
    assert box.x0 >= 0 and box.x1 <= figure.bbox.x1
    assert len({line.get_linewidth() for line in axes.lines}) == 1
    figure.legends.clear()
    for line in axes.lines:
        line.set_marker("")
    pixels = imread(io.BytesIO(figures.render(figure, "png")))[..., :3].reshape(-1, 3)
    assert all(abs(pixels - to_rgb(each)).max(axis=1).min() < 0.01 for each in figures.COLOURS)


def test_profiles_keep_failures_in_the_denominator(duel):
    ratios = performance_ratios(compare([duel]), "time")
    assert ratios.tolist() == [[1, 1, np.inf, np.inf], [2, 8, 1, np.inf]]


def test_two_folders_show_what_was_won_and_lost(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")  # A narrow terminal lists only the trials that ran.
    old = folder(tmp_path / "old/x", [record("A", "s", 1, solved=False), record("B", "s", 1)])
    records = [record("A", "s", 1), record("B", "s", 1, solved=False), record("C", "s", 1)]
    text = cutest_runs.table(old, folder(tmp_path / "new/x", records, tol=1e-3))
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
    path = folder(tmp_path / "x", [record(HOSTILE, HOSTILE, 1.0)])
    tables = {
        name: cutest_runs.table(path, format=name, columns="time")
        for name in ("terminal", "markdown", "csv", "latex")
    }
    assert not any("\x1b" in text for text in tables.values())
    assert r"=\<b\>a\|b\_\$x" in tables["markdown"]
    assert r"a\textbar{}b\_\$x\textasciicircum{}\{\&\%" in re.sub(
        r"\\(allowbreak|penalty\d+)\{\}", "", tables["latex"]
    )
    header, line = csv.reader(tables["csv"].splitlines())
    assert header[-1].startswith("'=<b>") and line[0].startswith("'=<b>")


def test_an_unfinished_folder_says_so(duel):
    file = duel / "results.jsonl"
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:3]))
    assert "holds 3 of 8 trials" in cutest_runs.table(duel, summary=True)
    with pytest.warns(UserWarning, match="holds 3 of 8 trials"):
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
    kinds = {file.stem: file.read_bytes()[:4] for file in (path / "figures").iterdir()}
    assert {"profile-time", "rho-01", "convergence-01"} <= set(kinds)
    assert set(kinds.values()) == {b"%PDF"}


def test_the_report_in_a_browser(duel, swept, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on the PATH")
    inner = {"iteration": [0, 4, 9], "rho": [1, 0.5, 0.1]}
    other = folder(
        tmp_path / "other", [record(HOSTILE, HOSTILE, 1.0, message=HOSTILE, inner_history=inner)]
    )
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
        assert page.locator("#history svg path").count() == 4
        assert page.get_by_role("img", name="ρ inside the subproblems").count() == 1
        names.first.click()
        page.locator("#history input").first.uncheck()
        assert set(page.locator("#history path title").all_text_contents()) == {"duel/b"}
        page.select_option("#filter", "false")
        assert names.all_text_contents() == ["P10"]
        assert page.evaluate("window.ran") is None

        page.goto(second := cutest_runs.report(swept).as_uri())
        assert page.locator("#sweeps td", has_text=HOSTILE[:12]).count() == 3
        assert page.get_by_role("img", name="Histories of ρ").count() == 1
        assert page.evaluate("window.ran") is None
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [address, second]
