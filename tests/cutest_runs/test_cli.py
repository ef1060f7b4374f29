"""The `psqp` command, as a user types it."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import cutest_runs
from cutest_runs.cli import main
from cutest_runs.suites import resolve

VERSION_1 = str(Path(__file__).parents[1] / "released" / "folders" / "version-1")


@pytest.mark.parametrize("flags", [[], ["--subsolver", "irwa"], ["--hessian", "exact"]])
def test_solve_prints_the_iterations_and_the_result(capsys, flags):
    assert main(["solve", "hs71", *flags]) == 0
    iterations, result = capsys.readouterr().out.split("CONVERGED")
    assert "rho" in iterations
    objective = re.search(r"^ +objective +(17\.\d{5,8})$", result, re.MULTILINE)
    assert float(objective[1]) == pytest.approx(17.0140173, rel=1e-6)
    assert re.search(r"^ +verdict +solved$", result, re.MULTILINE)


def test_solve_fails_when_the_solver_does(capsys):
    assert main(["solve", "HS71", "--option", "maxiter=1"]) == 1
    assert "ITERATION_LIMIT" in capsys.readouterr().out


def test_solve_prints_and_saves_the_solution_of_an_nl_model(capsys, tmp_path):
    pyomo = pytest.importorskip("pyomo.environ")
    model = pyomo.ConcreteModel()
    model.width, model.height = pyomo.Var(initialize=1), pyomo.Var(initialize=1)
    model.area = pyomo.Objective(expr=model.width * model.height, sense=pyomo.maximize)
    model.fence = pyomo.Constraint(expr=2 * model.width + model.height == 8)
    file = str(tmp_path / "field.nl")
    model.write(file, io_options={"symbolic_solver_labels": True})
    for name in ("x.json", "x.npz"):
        assert main(["solve", file, "--save", str(tmp_path / name)]) == 0
    output = capsys.readouterr().out
    printed = [re.search(rf"^ *{name} +(\S+)", output, re.M)[1] for name in ("objective", "height")]
    assert list(map(float, printed)) == pytest.approx([8, 4], abs=1e-4)
    for saved in (json.loads((tmp_path / "x.json").read_text()), np.load(tmp_path / "x.npz")):
        assert list(saved["variable_names"]) == ["width", "height"]
        assert [*saved["x"], *saved["multipliers"]] == pytest.approx([2, 4, 2], abs=1e-4)


def test_a_long_set_up_is_reported_and_ended(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr("cutest_runs.execution.setup_news.FIRST_SECONDS", 0.0)
    monkeypatch.setattr("cutest_runs.single.TICK", 0.01)
    monkeypatch.setattr("cutest_runs.single.monotonic", iter(range(0, 9000, 100)).__next__)
    (tmp_path / "slow.py").write_text("import time; time.sleep(600)")
    assert main(["solve", str(tmp_path / "slow.py")]) == 2
    news, *_, error = capsys.readouterr().err.splitlines()
    assert news == "Setting up slow.py: 100 s of at most 600"
    assert error.startswith("psqp: error: slow.py: the set-up took over 600 s")


def test_a_filtered_list_is_a_list_file(capsys, tmp_path):
    assert main(["list", "hs", "--max-n", "2", "--kind", "linear", "--names"]) == 0
    (tmp_path / "list.txt").write_text(capsys.readouterr().out)
    names = [spec.label for spec in resolve([tmp_path / "list.txt"])]
    assert "HS21" in names and "HS71" not in names and "HS6" not in names
    assert names == list(cutest_runs.list_problems("hs", max_n=2, kind="linear").problem)
    assert main(["list", "HS71"]) == 0
    assert re.search(r"HS71 +4 +2 +nonlinear +17\.01401", capsys.readouterr().out)


def test_summary_prints_only_totals(capsys):
    assert main(["table", VERSION_1, "--summary"]) == 0
    output = capsys.readouterr().out
    assert "success claimed, but not solved" in output and "HS71" not in output


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        (["solve", "HS711"], "nearest names are .*HS71"),
        (["solve", "hs"], "99 problems"),
        (["solve", "EG3:N=10000"], "EG3"),
        (["solve", "HS71", "--subsolver", "irva"], "irwa"),
        (["solve", "HS71", "--subsolver", "cd", "--hessian", "exact"], "needs the L-BFGS"),
        (["solve", "HS71", "--save", "model.py"], "must end in .json or .npz"),
        (["solve", "HS71", "--save", "absent/x.json"], "existing, writable folder"),
        (["list", "nothing.txt"], "cannot read"),
        (["table", "nowhere"], "does not exist"),
        (["table", VERSION_1, "--columns", "speed"], "columns must be among"),
        (["run", "HS71", "--out", "x", "--solver", "snopt"], "unknown solver 'snopt'"),
    ],
)
def test_mistakes_get_a_message(capsys, monkeypatch, tmp_path, command, complaint):
    monkeypatch.chdir(tmp_path)
    assert main(command) == 2
    assert re.match(f"psqp: error: .*{complaint}", capsys.readouterr().err)


def test_a_missing_extra_gets_the_install_command(capsys, monkeypatch, tmp_path):
    monkeypatch.delitem(sys.modules, "cutest_runs.execution.batch", raising=False)
    monkeypatch.setitem(sys.modules, "rich.console", None)
    assert main(["run", "HS71", "--out", str(tmp_path)]) == 2
    assert 'pip install ".[cutest]"' in capsys.readouterr().err
