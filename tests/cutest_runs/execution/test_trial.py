"""What a row records when a solver compiles, boasts or raises."""

import gc
import warnings

import numba
import numpy as np
import pytest

from cutest_runs.execution import trial
from cutest_runs.records.settings import Settings
from cutest_runs.solvers import Solver
from cutest_runs.solvers.contract import Outcome
from cutest_runs.suites import resolve


@pytest.fixture
def run(monkeypatch):
    """Run HS21 in this process, with `solve` as the solver; give the row and the allowances."""

    def run(solve):
        allowances = []
        monkeypatch.setattr(trial, "warm_up", lambda solver: None)
        monkeypatch.setattr(trial, "touch_pages", lambda solver, sparse: None)
        monkeypatch.setattr(Solver, "solve", lambda self, problem, limits: solve(problem))
        work = trial.Trial(resolve(["HS21"])[0], Solver("psqp"), Settings(source="s2mpj"))
        with warnings.catch_warnings():
            facts = trial._run(work, lambda news, seconds: allowances.append(seconds))
        return work.row(**facts), allowances

    yield run
    gc.unfreeze()


def boast(problem):
    problem.objective(problem.x0)
    return Outcome(np.array([10.0, 0.0]), np.zeros(1), "CONVERGED", "", 1)


def test_a_claim_is_not_believed(run):
    row, _ = run(boast)
    assert (row["success"], row["solved"], row["false_success"]) == (True, False, True)
    assert (row["objective_evaluations"], row["gradient_evaluations"]) == (1, 0)


def test_a_cold_compilation_stays_the_kill_and_is_not_charged(run, monkeypatch):
    monkeypatch.setattr(trial, "HARMLESS_COMPILATION", 0.0)
    kernel, attempts = numba.njit(lambda x: x + 1), []

    def solve(problem):
        attempts.append(kernel(1.0))
        return boast(problem)

    row, allowances = run(solve)
    assert attempts == [2.0] * (2 + trial.QUICK_REPEATS)
    assert allowances[:3] == [13.0, trial.SETUP_LIMIT, 13.0]
    assert (row["compile_time"], row["objective_evaluations"]) == (0, 1)


def test_an_exception_becomes_a_row(run):
    row, _ = run(lambda problem: {}["key"])
    assert (row["status"], row["solved"]) == ("ERROR", False)
    assert row["message"].startswith("KeyError: 'key'")
