"""The penalty-SQP loop (thesis, Algorithm 5)."""

from collections.abc import Callable, Mapping
from typing import Any

from psqp.display import printing
from psqp.evaluation.evaluator import BudgetExhausted, Evaluator
from psqp.evaluation.simple_rows import WithSimpleRows
from psqp.options import Options
from psqp.problem import Problem
from psqp.result import Result, Status
from psqp.sqp import conclusion, relaxation, start
from psqp.sqp.adaptation import RhoControl, adapt_damping
from psqp.sqp.directions import Directions
from psqp.sqp.evidence import Evidence
from psqp.sqp.line_search import LineSearch
from psqp.sqp.presets import Method
from psqp.sqp.recovery import Recovery
from psqp.sqp.scaler import Scaler
from psqp.sqp.state import State
from psqp.sqp.stopping import Monitor


def solve(
    problem: Problem,
    options: Options | Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    warm_start: Result | None = None,
) -> Result:
    """Find a local solution of `problem`.

    Args:
        problem: The nonlinear program.
        options: `Options`, or a dict with the same names.
        callback: Called after each iteration with an `OptimizeResult` that holds x, fun, nit,
            constr_violation, optimality, multipliers and rho. It stops the run by returning True
            or raising `StopIteration`.
        warm_start: The result for a similar problem of the same size. Its x replaces x0, and its
            multipliers, rho and L-BFGS pairs are the first ones.
    """
    return solve_and_keep(problem, Options.of(options), callback, warm_start)[0]


def solve_and_keep(
    problem: Problem, options: Options, callback: Any, warm_start: Any, spare_call: bool = False
) -> tuple[Result, Evaluator]:
    """Return the result with the evaluator, which remembers the last points."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback: expected a function, got {type(callback).__name__}")
    restore = None
    if isinstance(problem, WithSimpleRows):
        problem, restore = problem.as_bounds()
    if warm_start is not None:
        problem = start.with_warm_point(problem, warm_start)
    method = Method.of(options)
    monitor = Monitor(options, method, callback)
    evaluator = Evaluator(problem, options, spare_call)
    result = _run(evaluator, options, method, monitor, warm_start)
    if restore is not None:
        restore(result)
    if options.verbose:
        printing.print_summary(result)
    return result, evaluator


def _run(
    evaluator: Evaluator, options: Options, method: Method, monitor: Monitor, earlier: Result | None
) -> Result:
    values = evaluator.values(evaluator.x0)
    try:
        point = start.first_point(evaluator)
    except BudgetExhausted as error:
        return conclusion.without_start(error.status, evaluator, *values, options.rho)
    if point is None:
        return conclusion.without_start(Status.EVALUATION_ERROR, evaluator, *values, options.rho)
    subsolver = start.choose_subsolver(method, point, options)
    directions = Directions(method, subsolver, monitor.deadline, options)
    scaler = Scaler(evaluator, options, method)
    state = start.first_state(evaluator, point, options, method, scaler)
    warm = earlier is not None and start.warm_up(state, earlier)
    evidence = Evidence(state, method.tol)
    recovery = Recovery(state, scaler, monitor.criteria, evidence)

    def iterate(status: Status | None = None) -> Status:
        """Go on until a verdict that stands its audit."""
        while True:
            if status is None:
                status = _iterate(state, method, directions, recovery, monitor)
            if not (status == Status.CONVERGED and method.safeguards and recovery.overturn()):
                return status
            status = None

    try:
        if method.safeguards and not warm:
            recovery.prepare()
        if warm and monitor.criteria.looks_solved(state.errors):
            evidence.probe_curvature()
        status = iterate(monitor.start(state))
        doubtful = status == Status.CONVERGED and method.safeguards and not warm
        if doubtful and monitor.may_go_on:
            if (relaxed := relaxation.look(state, monitor, recovery, iterate)) is not None:
                status = relaxed
            elif recovery.look_again(monitor.ended_early):
                monitor.set_solution_aside()
                status = iterate()
    except BudgetExhausted as error:
        status = error.status
    return conclusion.conclude(status, state, monitor, recovery.certificate, evidence.diagnosis)


def _iterate(
    state: State, method: Method, directions: Directions, recovery: Recovery, monitor: Monitor
) -> Status:
    """Solve a subproblem, search along its step, adapt, and test."""
    search = LineSearch(directions, method.safeguards)
    rho_control = RhoControl(method.rule.least_rho)
    status = None
    while status is None:
        direction = directions.find(state)
        if monitor.converged_with_new_multipliers(state):
            return Status.CONVERGED
        length, verdict = 0.0, None
        if recovery.at_stationary_violation(direction):
            verdict = recovery.leave_stationary_violation()
        elif step := search.run(state, direction):
            state.move(step.point, step.length)
            length = step.length
            if method.adapts_rho and not state.restoring:
                rho_control.adapt(state, step)
            if method.safeguards:
                adapt_damping(state, direction, length)
                verdict = recovery.after_step(direction, length)
        else:
            verdict = recovery.after_failure(direction) if method.safeguards else Status.STALLED
        status = monitor.record(state, length, direction.effort)
        status = verdict if status is None else status
    return status
