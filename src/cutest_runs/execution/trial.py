"""One solver on one problem: load, warm up, time the solve, and judge it."""

import gc
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from time import perf_counter, process_time

import numpy as np

from cutest_runs import sources, variants
from cutest_runs.execution.isolation import Announce, isolate
from cutest_runs.execution.metering import Metered
from cutest_runs.execution.warmup import touch_pages, warm_up
from cutest_runs.problem import CutestProblem, MissingProblem
from cutest_runs.records.rows import BLANK, Row, plain, thin_history
from cutest_runs.records.settings import Settings
from cutest_runs.solvers import Solver
from cutest_runs.solvers.contract import Limits
from cutest_runs.solvers.matrices import DENSE_ENTRIES
from cutest_runs.suites import Spec
from cutest_runs.verdict import judge

# Seconds for the untimed work: building a large problem the first time can take minutes.
SETUP_LIMIT = 1800.0
# A solver notices its time limit only between iterations, so it gets this much longer to return.
GRACE_SECONDS, GRACE_SHARE = 2.0, 0.1
# Up to this share of a solve, the time spent on kernels is subtracted; beyond, the solve is redone.
HARMLESS_COMPILATION = 0.01
# Each attempt that is cut short by compiling gets further than the last.
ATTEMPTS = 3
# A solve this quick is mostly the page faults of a new process, so the fastest of a few counts.
QUICK_SECONDS, QUICK_REPEATS = 0.05, 2


@dataclass(frozen=True)
class Trial:
    """The work for one row."""

    spec: Spec
    solver: Solver
    settings: Settings

    @property
    def limits(self) -> Limits:
        seconds = self.settings.time_limit or self.spec.time_limit
        return Limits(self.settings.tol, self.settings.maxiter, seconds)

    @property
    def allowance(self) -> float:
        """The seconds after which a solve is killed."""
        return GRACE_SECONDS + (1 + GRACE_SHARE) * self.limits.time_limit

    def row(self, **facts: object) -> Row:
        """A whole row from whatever has become known."""
        spec = self.spec
        known = {"n": spec.n, "m": spec.m, "best_objective": spec.best_objective}
        return plain(BLANK | {"problem": spec.label, "solver": self.solver.label} | known | facts)


def run_trial(trial: Trial) -> Row:
    """Run the trial in a process forked from this one, which is warmed up first."""
    _import_source(trial.settings.source)
    warm_up(trial.solver)
    return trial.row(**isolate(_run, trial, SETUP_LIMIT, trial.settings.memory_limit))


@cache
def _import_source(source: str) -> None:
    sources.choose(source)


def _run(trial: Trial, announce: Announce) -> Row:
    warnings.simplefilter("ignore")
    try:
        problem, best_objective = _pose(trial)
    except MissingProblem as error:
        return {"status": "MISSING", "message": str(error)}
    except Exception as error:
        return _failure("SETUP_ERROR", error)

    warm_up(trial.solver)  # Done already, unless this process could not be forked.
    _evaluate_once(problem, trial.solver.exact)
    facts = {
        "n": problem.n,
        "m": problem.m,
        "equalities": int(np.sum(problem.cl == problem.cu)),
        "best_objective": best_objective,
    }
    try:
        for _ in range(ATTEMPTS):
            announce(facts, trial.allowance)
            measured = _measure(trial, problem, best_objective, announce)
            # The solver's own clock ran during a compilation, so it gets a fresh start.
            if measured["compile_time"] <= HARMLESS_COMPILATION * measured["time"]:
                break
        if measured["time"] < QUICK_SECONDS:
            for _ in range(QUICK_REPEATS):
                _evaluate_once(problem, trial.solver.exact)
                announce(facts, trial.allowance)
                again = _measure(trial, problem, best_objective, announce)
                measured = min(measured, again, key=lambda row: row["time"])
        return measured
    except MemoryError as error:
        return _failure("MEMORY_LIMIT", error)
    except Exception as error:
        return _failure("ERROR", error)


def _pose(trial: Trial) -> tuple[CutestProblem, float | None]:
    """The problem as the solver is to get it, and its best known objective."""
    settings, best_objective = trial.settings, trial.spec.best_objective
    problem = sources.load(trial.spec, settings.source)
    if settings.perturb is not None:
        problem = variants.perturb(problem, settings.perturb)
    if settings.rescale is not None:
        problem = rescaled = variants.rescale(problem, settings.rescale)
        if best_objective is not None:
            best_objective *= rescaled.objective_scale
    return problem, best_objective


def _evaluate_once(problem: CutestProblem, exact: bool) -> None:
    """Trigger the set-up that a source leaves to its first calls."""
    # Not at x0, whose values a source may remember and hand to the solver for nothing.
    x = np.clip(np.nextafter(problem.x0, np.inf), problem.xl, problem.xu)
    for function in (problem.objective, problem.constraints, problem.gradient, problem.jacobian):
        function(x)
    if exact:
        problem.hessian(x, np.ones(problem.m), 1.0)


def _measure(
    trial: Trial, problem: CutestProblem, best_objective: float | None, announce: Announce
) -> Row:
    metered, limits = Metered(problem), trial.limits
    # A collection in mid-solve would otherwise be charged for walking the set-up's objects.
    gc.freeze()
    touch_pages(trial.solver, sparse=problem.n * max(problem.n, problem.m) > DENSE_ENTRIES)
    with _compilations(announce, trial.allowance) as compilations:
        cpu_start, start = process_time(), perf_counter()
        outcome = trial.solver.solve(metered, limits)
        seconds, cpu_seconds = perf_counter() - start, process_time() - cpu_start
    announce({}, SETUP_LIMIT)

    verdict = judge(problem, outcome.x, np.asarray(outcome.y), best_objective)
    success = outcome.status == "CONVERGED"
    return {
        "status": outcome.status,
        "message": outcome.message,
        "success": success,
        "false_success": success and not verdict.solved,
        **verdict._asdict(),
        "rho": outcome.rho,
        "iterations": outcome.iterations,
        "inner_iterations": outcome.inner_iterations,
        **{f"{function}_evaluations": count for function, count in metered.counts.items()},
        "time": seconds - sum(compilations),
        "cpu_time": cpu_seconds - sum(compilations),
        "evaluation_time": metered.seconds,
        "compile_time": float(sum(compilations)),
        "history": thin_history(outcome.history),
        "rho_changes": outcome.rho_changes,
    }


@contextmanager
def _compilations(announce: Announce, allowance: float) -> Iterator[list[float]]:
    """Collect the seconds spent on kernels that the warm-up did not reach, and stay the kill
    meanwhile: a kernel killed in its first compilation would never reach the disk cache."""
    seconds: list[float] = []
    if "numba" not in sys.modules:
        yield seconds
        return
    from numba.core import event

    class Watcher(event.Listener):
        depth = 0  # Compiling a kernel compiles those that it calls.

        def on_start(self, _: object) -> None:
            self.depth += 1
            if self.depth == 1:
                self.start = perf_counter()
                announce({}, SETUP_LIMIT)

        def on_end(self, _: object) -> None:
            self.depth -= 1
            if self.depth == 0:
                announce({}, allowance)
                seconds.append(perf_counter() - self.start)

    with event.install_listener("numba:compiler_lock", Watcher()):
        yield seconds


def _failure(status: str, error: Exception) -> Row:
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = f"in {place.name}, line {place.lineno}"
    return {"status": status, "message": f"{type(error).__name__}: {error} ({where})"}
