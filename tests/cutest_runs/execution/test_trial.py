"""What a trial records when a solver compiles, boasts or raises."""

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
    """Run HS21 in this process, with `solve` as the solver; give the record and the allowances."""

    def run(solve, **settings):
        allowances = []
        monkeypatch.setattr(trial, "warm_up", lambda *given: None)
        monkeypatch.setattr(trial, "touch_pages", lambda *given: None)
        monkeypatch.setattr(Solver, "solve", lambda self, problem, limits: solve(problem))
        work = trial.Trial(
            resolve(["HS21"])[0], Solver("psqp"), Settings(source="s2mpj", **settings)
        )
        with warnings.catch_warnings():
            facts = trial._run(work, lambda news, seconds: allowances.append(seconds))
        return work.record(**facts), allowances

    yield run
    gc.unfreeze()


def boast(problem):
    problem.objective(problem.x0)
    return Outcome(np.array([10.0, 0.0]), np.zeros(1), "CONVERGED", "", 1)


def test_a_claim_is_not_believed(run):
    record, _ = run(boast)
    assert (record["success"], record["solved"], record["false_success"]) == (True, False, True)
    assert (record["objective_evaluations"], record["gradient_evaluations"]) == (1, 0)


@pytest.mark.parametrize(("x", "plainly"), [(2.00001, False), (2.1, True), (np.nan, True)])
def test_a_near_miss_is_not_plainly_wrong(run, x, plainly):
    # The minimum is at (2, 0), with x₁ on its bound. The first point lies 5e-6 outside that bound.
    point = np.array([4 - x, 0.0])
    record, _ = run(lambda problem: Outcome(point, np.zeros(1), "CONVERGED", "", 1))
    assert (record["false_success"], record["plainly_wrong"]) == (True, plainly)


def test_other_units_are_judged_in_the_original_ones(run):
    def solve(problem):
        assert problem.provides == set() and problem.xl[0] != pytest.approx(2, rel=0.1)
        return Outcome(np.array([problem.xl[0], 0.0]), np.zeros(1), "CONVERGED", "", 1)

    record, _ = run(solve, units=3, derivatives=False, keep_solutions=True)
    assert record["solved"] and record["best_objective"] == -99.96
    assert [record["f"], *record["x"]] == pytest.approx([-99.96, 2, 0])


@pytest.mark.parametrize("pace", [1e-4, 1.0])
def test_quick_and_slow_successes_are_repeated_alike(run, monkeypatch, pace):
    now, durations = [0.0], [3, 1, 2]
    monkeypatch.setattr(trial, "perf_counter", lambda: now[0])

    def solve(problem):
        now[0] += pace * durations.pop(0)
        return Outcome(np.array([2.0, 0.0]), np.zeros(1), "CONVERGED", "", 1)

    record, _ = run(solve, repeats=3)
    assert (record["repeats"], record["time"]) == (3, pytest.approx(pace))
    assert run(boast, repeats=3)[0]["repeats"] == 1


def test_a_cold_compilation_stays_the_kill_and_is_not_charged(run, monkeypatch):
    monkeypatch.setattr(trial, "HARMLESS_COMPILATION", 0.0)
    kernel, attempts = numba.njit(lambda x: x + 1), []

    def solve(problem):
        attempts.append(kernel(1.0))
        return boast(problem)

    record, allowances = run(solve)
    assert attempts == [2.0] * 2
    assert allowances[1:4] == [13.0, trial.UNTIMED_LIMIT, 13.0]
    assert (record["compile_time"], record["objective_evaluations"]) == (0, 1)


def test_an_exception_becomes_a_record(run):
    record, _ = run(lambda problem: {}["key"])
    assert (record["status"], record["solved"]) == ("ERROR", False)
    assert record["message"].startswith("KeyError: 'key'")
