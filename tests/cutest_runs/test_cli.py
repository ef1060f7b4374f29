"""The `psqp` command, as a user types it."""

import re
import sys
from pathlib import Path

import pytest

import cutest_runs
from cutest_runs.cli import main
from cutest_runs.suites import resolve

VERSION_1 = str(Path(__file__).parents[1] / "released" / "folders" / "version-1")


@pytest.mark.parametrize("flags", [[], ["--subsolver", "irwa"], ["--hessian", "exact"]])
def test_solve_prints_iterations_and_ten_digits(capsys, flags):
    assert main(["solve", "hs71", *flags]) == 0
    iterations, result = capsys.readouterr().out.split("CONVERGED")
    assert "rho" in iterations
    assert re.search(r"^ +objective +17\.01401\d{3}$", result, re.MULTILINE)
    assert re.search(r"^ +verdict +solved$", result, re.MULTILINE)


def test_solve_fails_when_the_solver_does(capsys):
    assert main(["solve", "HS71", "--option", "maxiter=1"]) == 1
    assert "ITERATION_LIMIT" in capsys.readouterr().out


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
    assert "false successes" in output and "HS71" not in output


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        (["solve", "HS711"], "nearest names are .*HS71"),
        (["solve", "hs"], "99 problems"),
        (["solve", "EG3:N=10000"], "EG3"),
        (["solve", "HS71", "--subsolver", "irva"], "irwa"),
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
