"""One solver on one problem: load, warm up, time the solve, and judge it."""

import gc
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from time import perf_counter, process_time
from typing import NamedTuple

import numpy as np

from cutest_runs import sources, variants
from cutest_runs.errors import UsageError, describe
from cutest_runs.execution.host import tell, telling_logs
from cutest_runs.execution.isolation import Announce, Facts, isolate
from cutest_runs.execution.metering import Metered
from cutest_runs.execution.setup_news import SetupNews
from cutest_runs.execution.warmup import touch_pages, try_own_code, warm_up
from cutest_runs.problem import CutestProblem, MissingProblem, Vector
from cutest_runs.records.results import (
    BLANK,
    Record,
    complete,
    is_plainly_wrong,
    plain,
    thin_history,
)
from cutest_runs.records.settings import SETUP_LIMIT, Settings
from cutest_runs.solvers import Solver
from cutest_runs.solvers.contract import Limits
from cutest_runs.solvers.matrices import DENSE_ENTRIES
from cutest_runs.suites import Spec
from cutest_runs.verdict import judge
from subsolvers.linalg import recent

# Seconds for the untimed work after the set-up: compiling kernels, and the verdict.
UNTIMED_LIMIT = 1800.0
# A solver notices its time limit only between iterations, so it gets this much longer to return.
GRACE_SECONDS, GRACE_SHARE = 2.0, 0.1
# Up to this share of a solve, the time spent on kernels is subtracted; beyond, the solve is redone.
HARMLESS_COMPILATION = 0.01
# Each attempt that is cut short by compiling gets further than the last.
ATTEMPTS = 3

# In a host: why a problem's set-up was given up, so that the next solver does not wait for it too.
_given_up: dict[Spec, str] = {}


@dataclass(frozen=True)
class Trial:
    """One solver on one problem. `setup_limit` is in seconds."""

    spec: Spec
    solver: Solver
    settings: Settings
    setup_limit: float = SETUP_LIMIT

    @property
    def limits(self) -> Limits:
        seconds = self.settings.time_limit or self.spec.time_limit
        return Limits(self.settings.tol, self.settings.maxiter, seconds)

    @property
    def allowance(self) -> float:
        """The seconds after which a solve is killed."""
        return GRACE_SECONDS + (1 + GRACE_SHARE) * self.limits.time_limit

    @property
    def files(self) -> list[str | None]:
        """The user's files, in which an error's place is looked for."""
        return [self.spec.path, *(code.path for code in self.solver.own_code)]

    def record(self, **facts: object) -> Record:
        """A whole record from whatever has become known."""
        spec = self.spec
        known = {"n": spec.n, "m": spec.m, "best_objective": spec.best_objective}
        record = BLANK | {"problem": spec.label, "solver": self.solver.label} | known | facts
        return plain(record | {"plainly_wrong": is_plainly_wrong(record)})


def run_trial(trial: Trial) -> Record:
    """Run the trial in a process forked from this one, which is warmed up first."""
    spec = trial.spec
    news = SetupNews(spec.label, trial.setup_limit)

    def watch(facts: Facts, elapsed: float) -> None:
        if not facts and (line := news.at(elapsed)):
            tell(line)

    for code in trial.solver.own_code:
        code.confirm()
    if spec not in _given_up:
        _import_source(trial.settings.source)
        with telling_logs():
            warm_up(trial.solver, trial.settings.derivatives)
        facts = isolate(_run, trial, news.limit, trial.settings.memory_limit, watch)
        # The size is the first thing that a trial announces.
        if facts["status"] != "KILLED" or "n" in facts:
            return trial.record(**facts)
        _given_up[spec] = news.overdue
    return trial.record(status="SETUP_ERROR", message=_given_up[spec])


@cache
def _import_source(source: str) -> None:
    sources.version(source)


def _run(trial: Trial, announce: Announce) -> Record:
    warnings.simplefilter("ignore")
    solver, settings = trial.solver, trial.settings
    try:
        posed = _pose(trial)
        problem = posed.given
        facts = {
            "n": problem.n,
            "m": problem.m,
            "equalities": int(np.sum(problem.cl == problem.cu)),
            "best_objective": posed.best_objective,
            "maximize": problem.maximize,
        }
        if lacking := _lacking(solver, problem):
            return facts | {"status": "UNSUPPORTED", "message": lacking}
        _evaluate_once(problem, solver)
        solver.check_own_code()
    except MissingProblem as error:
        return {"status": "MISSING", "message": str(error)}
    except Exception as error:
        return {"status": "SETUP_ERROR", "message": describe(error, *trial.files)}

    announce(facts, UNTIMED_LIMIT)
    warm_up(solver, settings.derivatives)  # Done already, unless this process could not be forked.
    # A collection in mid-solve would otherwise be charged for walking the set-up's objects.
    gc.freeze()
    sparse = problem.n * max(problem.n, problem.m) > DENSE_ENTRIES
    if solver.own_code:
        # The user's code may hang, so even its toy problem has no more time than a solve.
        announce({}, trial.allowance)
        with _compilations(announce, trial.allowance):
            try_own_code(solver, settings.derivatives)
    else:
        touch_pages(solver, sparse, settings.derivatives)
    try:
        return _storable(trial, _fastest(trial, posed, announce))
    except Exception as error:
        status = "MEMORY_LIMIT" if isinstance(error, MemoryError) else "ERROR"
        return {"status": status, "message": describe(error, *trial.files)}


def _storable(trial: Trial, facts: Record) -> Record:
    """The facts, unless what the user's solver reports would make the folder unreadable."""
    if trial.solver.function is not None:
        try:
            complete(json.loads(json.dumps(trial.record(**facts))))
        except (TypeError, ValueError) as error:
            raise UsageError(f"{trial.solver.name} returned a faulty Outcome: {error}") from None
    return facts


class _Posed(NamedTuple):
    """The problem that the solver is given, and the one that it is judged on."""

    given: CutestProblem
    judged: CutestProblem
    best_objective: float | None
    to_judged: Callable[[Vector, Vector], tuple[Vector, Vector]]


def _pose(trial: Trial) -> _Posed:
    settings, best_objective = trial.settings, trial.spec.best_objective
    problem = sources.load(trial.spec, settings.source)
    if settings.perturb is not None:
        problem = variants.perturb(problem, settings.perturb)
    if settings.rescale is not None:
        problem = rescaled = variants.rescale(problem, settings.rescale)
        if best_objective is not None:
            best_objective *= rescaled.objective_scale
    posed = _Posed(problem, problem, best_objective, lambda x, y: (x, y))
    if settings.units is not None:
        changed = variants.change_units(problem, settings.units)
        posed = posed._replace(given=changed, to_judged=changed.to_original)
    if settings.shift is not None:
        moved, to_judged = variants.shift(posed.given, settings.shift), posed.to_judged
        posed = posed._replace(
            given=moved, to_judged=lambda z, y: to_judged(*moved.to_original(z, y))
        )
    if not settings.derivatives:
        posed = posed._replace(given=variants.without_derivatives(posed.given))
    return posed


def _lacking(solver: Solver, problem: CutestProblem) -> str | None:
    """Why the solver cannot take the problem, or None if it can."""
    missing = solver.needs - problem.provides
    # psqp takes a user's own statement whole, with any operators in it.
    curvature = (getattr(problem.stated, name, None) for name in ("hessian", "hessp"))
    if not missing or (solver.name == "psqp" and any(map(callable, curvature))):
        return None
    names = " and ".join(name if name == "gradient" else name.title() for name in sorted(missing))
    return f"{solver.definition} needs the {names} as numbers, which this problem does not give"


def _evaluate_once(problem: CutestProblem, solver: Solver) -> None:
    """Trigger the set-up that a source leaves to its first calls."""
    # Not at x0, whose values a source may remember and hand to the solver for nothing.
    x = np.clip(np.nextafter(problem.x0, np.inf), problem.xl, problem.xu)
    for name in ("objective", "constraints", *sorted(problem.provides - {"hessian"})):
        getattr(problem, name)(x)
    if solver.exact and "hessian" in problem.provides:
        problem.hessian(x, np.ones(problem.m), 1.0)


def _fastest(trial: Trial, posed: _Posed, announce: Announce) -> Record:
    """The fastest of `repeats` solves. A failure, which enters no ratio of times, runs once."""
    for _ in range(ATTEMPTS):
        timings = [_measure(trial, posed, announce)]
        # The solver's own clock ran during a compilation, so it gets a fresh start.
        if timings[0]["compile_time"] <= HARMLESS_COMPILATION * timings[0]["time"]:
            break
    while len(timings) < trial.settings.repeats and _succeeded(timings[-1]):
        _evaluate_once(posed.given, trial.solver)
        timings.append(_measure(trial, posed, announce))
    fastest = min(filter(_succeeded, timings), key=itemgetter("time"), default=timings[0])
    return fastest | {"repeats": len(timings)}


def _succeeded(record: Record) -> bool:
    return record["success"] and record["solved"]


def _measure(trial: Trial, posed: _Posed, announce: Announce) -> Record:
    metered, limits = Metered(posed.given), trial.limits
    recent.forget()
    announce({}, trial.allowance)
    with _compilations(announce, trial.allowance) as compilations:
        cpu_start, start = process_time(), perf_counter()
        outcome = trial.solver.solve(metered, limits)
        seconds, cpu_seconds = perf_counter() - start, process_time() - cpu_start
    announce({}, UNTIMED_LIMIT)

    x, y = posed.to_judged(np.asarray(outcome.x), np.asarray(outcome.y))
    verdict = judge(posed.judged, x, y, posed.best_objective)
    success = outcome.status == "CONVERGED"
    solution = {"x": x.tolist(), "multipliers": y.tolist()} if trial.settings.keep_solutions else {}
    return solution | {
        "status": outcome.status,
        "message": outcome.message,
        "success": success,
        "false_success": success and not verdict.solved,
        **verdict._asdict(),
        "rho": outcome.rho,
        "iterations": outcome.iterations,
        "inner_iterations": outcome.inner_iterations,
        "factorizations": outcome.factorizations,
        **{f"{function}_evaluations": count for function, count in metered.counts.items()},
        "time": max(0.0, seconds - sum(compilations)),
        "cpu_time": max(0.0, cpu_seconds - sum(compilations)),
        "evaluation_time": metered.seconds,
        "compile_time": float(sum(compilations)),
        "history": thin_history(outcome.history),
        "inner_history": thin_history(outcome.inner_history),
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
                announce({}, UNTIMED_LIMIT)

        def on_end(self, _: object) -> None:
            self.depth -= 1
            if self.depth == 0:
                announce({}, allowance)
                seconds.append(perf_counter() - self.start)

    with event.install_listener("numba:compiler_lock", Watcher()):
        yield seconds
