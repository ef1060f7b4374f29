"""Sweeps, and the user's own rule or solver, in a batch and in `psqp solve`."""

import json
from pathlib import Path

import numpy as np
import pytest

import cutest_runs
from cutest_runs import UsageError
from cutest_runs.cli import main
from cutest_runs.solvers import parse_solver
from cutest_runs.solvers.sweeps import expand, parse_sweep

CODE = """
import numpy as np
import subsolvers
from cutest_runs import Outcome
from neighbour import SOLUTION

class Halving(subsolvers.PenaltyRule):
    def new_rho(self, at):
        return at.rho / 2 if at.solved and at.fails_r_v() else at.rho

def knows(problem, limits):
    return Outcome(SOLUTION, [12**-0.5], "CONVERGED", "", 1, history={"iteration": np.arange(2)})

def boasts(problem, limits):
    return Outcome(problem.x0, np.zeros(problem.m), "CONVERGED", "", 1)

def miscounts(problem, limits):
    return Outcome(problem.x0, np.zeros(problem.m), "FAILED", "", "many")

def raises(problem, limits):
    return np.linalg.inv(np.zeros((2, 2)))
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("Mine.py").write_text(CODE)
    Path("neighbour.py").write_text("SOLUTION = [0, 3**0.5]  # of HS7\n")


def test_a_batch_sweeps_judges_the_users_solvers_and_minds_their_files(capsys):
    names = ["psqp:rho=100", *(f"Mine.py:{f}" for f in ("knows", "boasts", "miscounts", "raises"))]
    command = ["run", "HS7", "--source", "s2mpj", "--out", "out", "--jobs", "2"]
    command += [f"--solver={name}" for name in names]
    command += ["--sweep", "penalty_update=dust,Mine.py:Halving", "--sweep", "theta=0.2,.4"]
    assert main(command) == 0
    assert "  penalty_update=Mine.py:Halving " in capsys.readouterr().out

    trials = cutest_runs.load("out")
    assert list(trials.solved) == [True] * 5 + [False] * 3
    assert list(trials.sweep_theta[:4]) == [0.2, 0.4] * 2
    assert list(trials.sweep_penalty_update[1:3]) == ["dust", "Mine.py:Halving"]
    firsts = [each[0][2:] for each in trials.rho_changes[:4]]
    assert firsts == [["dust", 20], ["dust", 40], ["halving", 50], ["halving", 50]]
    assert trials.false_success[5] and list(trials.status[6:]) == ["ERROR"] * 2
    assert "iterations must be a number" in trials.message[6]
    assert "(in raises, Mine.py, line 21)" in trials.message[7]

    before = Path("out/results.jsonl").read_text()
    Path("neighbour.py").write_text("SOLUTION = [0, 0]\n")
    assert main(command) == 2
    assert "the file neighbour.py has changed" in capsys.readouterr().err
    assert Path("out/results.jsonl").read_text() == before


def test_a_file_that_is_edited_in_mid_batch_is_noticed():
    (code,) = parse_solver("Mine.py:knows").own_code
    code.confirm()
    Path("Mine.py").write_text(CODE + "\n")
    with pytest.raises(UsageError, match="is not as it was when the batch began"):
        code.confirm()


def test_solve_takes_a_rule_from_a_file(capsys):
    flags = ["--penalty-update", "Mine.py:Halving", "--option", "rho=100"]
    assert main(["solve", "HS7", *flags]) == 0
    assert "halving" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("mine.txt:knows", "your own as FILE.py:NAME"),
        ("Other.py:knows", "Other.py' does not exist"),
        ("Mine.py", "as in Mine.py:NAME"),
        ("Mine.py:Knows", "Mine.py defines no 'Knows'"),
        ("Mine.py:Halving", "psqp:penalty_update=Mine.py:Halving"),
        ("Mine.py:SOLUTION", r"expected a function of \(problem, limits\)"),
        ("psqp:subsolver=Mine.py:Halving", "option subsolver: .* has no start"),
        ("psqp:theta=Mine.py:knows", "option theta: expected a number, got Mine.py:knows"),
        ("Broken.py:f", r"ZeroDivisionError: .* Broken.py, line 1"),
    ],
)
def test_bad_code_is_explained(text, complaint):
    Path("Broken.py").write_text("1 / 0\n")
    with pytest.raises(UsageError, match=complaint):
        parse_solver(text).check_own_code()


def test_a_sweep_has_each_combination_once_and_leaves_the_peers():
    solvers = map(parse_solver, ["slsqp", "Mine=psqp:subsolver=cd"])
    sweep = {"theta": np.array([0.1, 0.5, 0.1]), "record_inner": True, "preset": "Thesis"}
    (peer, *ours), places = expand(list(solvers), sweep)
    assert peer.label == "slsqp" and [dict(each.options)["theta"] for each in ours] == [0.1, 0.5]
    assert ours[0].label == "Mine (preset=thesis, record_inner=True, theta=0.1)"
    assert parse_solver(ours[0].definition) == ours[0]
    assert json.loads(json.dumps(places))[ours[1].label] == {
        "base": "Mine",
        "values": {"theta": 0.5, "record_inner": True, "preset": "thesis"},
    }


@pytest.mark.parametrize(
    ("solver", "sweep", "complaint"),
    [
        ("psqp", ["theta"], "expected OPTION=VALUE"),
        ("psqp", ["theta=0.1", "Theta=0.2"], "given twice"),
        ("psqp", ["theta=,"], "at least one value"),
        ("psqp", ["teta=0.1"], "Did you mean 'theta'"),
        ("psqp", ["theta=0.5,1"], "option theta: expected a number above 0 and below 1, got 1"),
        ("psqp:theta=0.2", ["theta=0.1"], "sets theta itself"),
        ("slsqp", ["theta=0.1"], "only psqp takes options"),
        ("psqp", {"subsolver": [object]}, "FILE.py:NAME"),
    ],
)
def test_a_bad_sweep_is_explained(solver, sweep, complaint):
    with pytest.raises(UsageError, match=f"sweep.*{complaint}"):
        expand([parse_solver(solver)], parse_sweep(sweep) if isinstance(sweep, list) else sweep)
