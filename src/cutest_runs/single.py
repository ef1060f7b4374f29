"""`psqp solve`: one problem in this process, with the iteration table and the solution."""

import json
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

import psqp
from cutest_runs import sources
from cutest_runs.errors import UsageError, describe, printable
from cutest_runs.execution.setup_news import SetupNews
from cutest_runs.presentation.formats import terminal_table
from cutest_runs.presentation.grid import Grid, cell
from cutest_runs.problem import CutestProblem, MissingProblem
from cutest_runs.records.environment import choose_source
from cutest_runs.records.results import plain
from cutest_runs.records.settings import SETUP_LIMIT, positive_number
from cutest_runs.solvers import psqp_solver
from cutest_runs.solvers.penalty_sqp import as_psqp_problem
from cutest_runs.suites import Spec, resolve
from cutest_runs.verdict import judge

# The verbosities at which psqp prints the result, and also a line for each iteration.
SUMMARY, ITERATION_TABLE = 1, 2
# A vector is printed whole up to this length, and else only on request.
PRINTED_ENTRIES = 20
SAVE_SUFFIXES = (".json", ".npz")
# Seconds between looks at the clock during a set-up.
TICK = 0.25


def solve_one(
    name: str,
    source: str,
    options: dict[str, Any],
    print_solution: bool = False,
    save: Path | None = None,
    setup_limit: float = SETUP_LIMIT,
) -> bool:
    """Solve the problem with psqp's `options`, print the result, and say whether it converged."""
    solver = psqp_solver(options)
    solver.check_own_code()
    if save is not None:
        _check_destination(save)
    spec, problem = _set_up(name, source, positive_number("setup_limit", setup_limit))

    verbose = max(SUMMARY, options.get("verbose", ITERATION_TABLE))
    settings = replace(psqp.Options(**solver.loaded_options()), verbose=verbose)
    try:
        duals = getattr(problem.stated, "warm_start", None)  # An .nl file may have some.
        result = psqp.solve(as_psqp_problem(problem, solver.exact), settings, warm_start=duals)
        if save is not None:
            _save(save, spec, problem, result)
        verdict = judge(problem, result.x, result.multipliers, spec.best_objective)
    except OSError:
        raise
    except Exception as error:
        files = spec.path, *(code.path for code in solver.own_code)
        raise UsageError(f"{spec.label}: {describe(error, *files)}") from error

    # These lines continue psqp's own summary.
    print(f"  rho          {result.rho:.3g}")
    if spec.best_objective is not None:
        print(f"  best known   {spec.best_objective:#.10g}")
    print(f"  verdict      {'solved' if verdict.solved else 'not solved'}")
    _print_solution(problem, result, print_solution)
    return bool(result.success)


def _set_up(name: str, source: str, limit: float) -> tuple[Spec, CutestProblem]:
    try:
        specs = resolve([name])
        if len(specs) > 1:
            raise ValueError(f"{name!r} stands for {len(specs)} problems; use `psqp run` for them")
        spec = specs[0]
        origin = "" if spec.path else f" from {(source := choose_source(source))}"
        with _watched(SetupNews(spec.label, limit)):
            problem = sources.load(spec, source)
    except (ValueError, MissingProblem, RuntimeError, ImportError) as error:
        raise UsageError(str(error)) from None
    print(f"{printable(spec.label)}{origin}: n = {problem.n}, m = {problem.m}", flush=True)
    return spec, problem


class _Overdue(BaseException):
    """Not an Exception, which the code that it interrupts might catch."""


@contextmanager
def _watched(news: SetupNews) -> Iterator[None]:
    """Report on a long set-up and end it at its limit, where there is a timer signal to do it."""
    if not hasattr(signal, "setitimer") or threading.current_thread() != threading.main_thread():
        yield
        return
    start = monotonic()

    def tick(*_: object) -> None:
        elapsed = monotonic() - start
        if elapsed > news.limit:
            raise _Overdue
        if line := news.at(elapsed):
            print(printable(line), file=sys.stderr, flush=True)
        signal.setitimer(signal.ITIMER_REAL, TICK)

    handler = signal.signal(signal.SIGALRM, tick)
    timer = signal.setitimer(signal.ITIMER_REAL, min(TICK, news.limit))
    try:
        yield
    except _Overdue:
        raise UsageError(f"{news.label}: {news.overdue}") from None
    finally:
        # Ignored first, or a last tick could wind the timer up again.
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)


def _names(problem: CutestProblem, kind: str) -> list[str] | None:
    """The names of the variables or constraints, which an .nl model may have."""
    return getattr(problem.stated, f"{kind}_names", None)


def _print_solution(problem: CutestProblem, result: psqp.Result, whole: bool) -> None:
    for kind, symbol, values, multipliers in (
        ("variable", "x", result.x, result.bound_multipliers),
        ("constraint", "c(x)", result.constr, result.multipliers),
    ):
        shown = range(len(values) if whole else min(len(values), PRINTED_ENTRIES))
        names = _names(problem, kind)
        lines = [
            [
                cell(names[k] if names else k),
                *(cell(v[k] + 0.0, ".10g") for v in (values, multipliers)),
            ]
            for k in shown
        ]
        if lines:
            print("\n" + terminal_table(Grid([kind, symbol, "multiplier"], lines)))
        if left_out := len(values) - len(lines):
            print(f"and {left_out} more: see --print-solution and --save")


def _check_destination(file: Path) -> None:
    """Find out now, and not after the solve, whether the solution can be saved."""
    if file.suffix.lower() not in SAVE_SUFFIXES:
        raise UsageError(f"--save: the file must end in {' or '.join(SAVE_SUFFIXES)}; got {file}")
    if file.is_dir() or not file.parent.is_dir() or not os.access(file.parent, os.W_OK):
        raise UsageError(f"--save: {file} must be a file in an existing, writable folder")


def _save(file: Path, spec: Spec, problem: CutestProblem, result: psqp.Result) -> None:
    vectors = ("x", "constr", "multipliers", "bound_multipliers")
    content: dict[str, Any] = {
        "problem": spec.label,
        "status": result.status.name,
        "success": bool(result.success),
        "fun": float(-result.fun if problem.maximize else result.fun),  # as in a run folder
        "maximize": problem.maximize,
        **{name: np.asarray(result[name]).tolist() for name in vectors},
    }
    for kind in ("variable", "constraint"):
        if names := _names(problem, kind):
            content[f"{kind}_names"] = names
    with open(file, "wb") as output:
        if file.suffix.lower() == ".npz":
            np.savez(output, **content)
        else:
            output.write(json.dumps(plain(content)).encode() + b"\n")
