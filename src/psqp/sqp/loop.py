"""The penalty-SQP loop (thesis, Algorithm 5)."""

from collections.abc import Callable, Mapping
from typing import Any

from psqp.display import printing
from psqp.evaluation.evaluator import BudgetExhausted, Evaluator
from psqp.evaluation.point import Point
from psqp.evaluation.simple_rows import WithSimpleRows
from psqp.options import Options
from psqp.problem import Problem
from psqp.result import Result, Status
from psqp.sqp import conclusion, start
from psqp.sqp.presets import Method
from psqp.sqp.recovery.remedies import Recovery
from psqp.sqp.recovery.second_look import look_again, look_past_stall
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.step.adaptation import RhoControl, adapt_damping
from psqp.sqp.step.directions import Directions, Effort
from psqp.sqp.step.equations import Newton
from psqp.sqp.step.line_search import LineSearch
from psqp.sqp.stopping.criteria import StoppingTest
from psqp.sqp.stopping.diagnosis import Diagnosis
from psqp.sqp.stopping.monitor import Monitor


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
    settings = Options.of(options)
    result = solve_and_keep(problem, settings, callback, warm_start)[0]
    if settings.verbose:
        printing.print_summary(result)
    return result


def solve_and_keep(
    problem: Problem, options: Options, callback: Any, warm_start: Any, spare_call: bool = False
) -> tuple[Result, Evaluator]:
    """Return the result with the evaluator, which remembers the last points."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback: expected a function, got {type(callback).__name__}")
    restore = y = None
    if isinstance(problem, WithSimpleRows):
        problem, restore = problem.as_bounds()
    if warm_start is not None:
        problem, y = start.with_warm_point(problem, warm_start)
    evaluator = Evaluator(problem, options, spare_call, y)
    result = run(evaluator, options, callback, warm_start)
    if restore is not None:
        restore(result)
    return result, evaluator


def run(evaluator: Evaluator, options: Options, callback: Any, earlier: Result | None) -> Result:
    """Solve the evaluator's problem."""
    try:
        return _run(evaluator, options, callback, earlier)
    finally:
        evaluator.workers.close()


def _run(evaluator: Evaluator, options: Options, callback: Any, earlier: Result | None) -> Result:
    """Find a first point, solve from it, and put the result together."""
    values, status = evaluator.values(evaluator.x0), Status.EVALUATION_ERROR
    run = None
    try:
        if (point := start.first_point(evaluator)) is not None:
            run = _Run(evaluator, point, options, callback, earlier)
            status = run.solve()
    except BudgetExhausted as error:
        status = error.status
    if run is None:
        return conclusion.without_start(status, evaluator, *values, options.rho)
    parts = run.state, run.test, run.monitor.history, run.recovery.certificate, run.diagnosis
    return conclusion.conclude(status, *parts)


class _Run:
    """The parts of one solve."""

    def __init__(
        self, evaluator: Evaluator, point: Point, options: Options, callback: Any, earlier: Any
    ) -> None:
        method = self.method = Method.of(options)
        subsolver = start.choose_subsolver(method, point, options)
        scaler = Scaler(evaluator, options, method)
        state = self.state = start.empty_state(evaluator, point, options, method)
        self.warm = start.begin(state, point, scaler, earlier)
        self.directions = Directions(method, subsolver, evaluator, options)
        self.newton = Newton(state, method.safeguards and start.may_factor(method, point, options))
        self.diagnosis = Diagnosis(state)
        self.test = StoppingTest(state, options, method, self.diagnosis)
        self.monitor = Monitor(state, options, method.maxiter, callback)
        self.recovery = Recovery(state, scaler, self.test, self.diagnosis)

    def solve(self) -> Status:
        """Restore if that comes first, iterate, and look again at a doubtful solution."""
        careful = self.method.safeguards and not self.warm
        if careful:
            self.recovery.prepare()
        status = self.audited(self.monitor.record(0.0, Effort(), self.test.judge()))
        parts = self.state, self.test, self.monitor, self.recovery, self.audited
        if careful and status == Status.CONVERGED and not self.test.at_zero:
            return look_again(*parts, self.method.tol)
        if careful and status == Status.STALLED:
            return look_past_stall(*parts)
        return status

    def audited(self, status: Status | None = None) -> Status:
        """Iterate until a verdict that stands the audit of its derivatives."""
        status = self.iterate() if status is None else status
        while status == Status.CONVERGED and self.method.safeguards and self.recovery.overturn():
            status = self.iterate()
        return status

    def iterate(self) -> Status:
        """Solve a subproblem, search along its step, adapt, and test."""
        state, test, recovery, monitor = self.state, self.test, self.recovery, self.monitor
        safeguards, adapts_rho = self.method.safeguards, self.method.adapts_rho
        search = LineSearch(self.directions, test.progress, safeguards)
        rho_control = RhoControl(self.method.rule.least_rho)
        status = None
        while status is None:
            if state.restoring and self.newton.applies():
                if length := self.newton.step():
                    test.progress.note(length)
                    recovery.resume()
                    status = monitor.record(length, Effort("newton", 1, 1), test.judge())
                elif recovery.after_newton():
                    self.newton.keep_turn()
                continue
            direction = self.directions.find(state)
            if test.judge_with_new_multipliers():
                return Status.CONVERGED
            if test.step_to_zero(direction.step):
                status = monitor.record(1.0, direction.effort, test.at_zero)
                continue
            length, verdict, due = 0.0, None, test.is_due()
            if due and (length := test.measure(direction.step)):
                test.progress.note(length)
            elif due and test.judge_with_new_multipliers():
                return Status.CONVERGED
            elif state.restoring and recovery.at_stationary_violation(direction):
                verdict = recovery.leave_stationary_violation()
            elif step := search.run(state, direction, test.meets_demands):
                if safeguards and not state.restoring:
                    state.penalty.follow(step.length)
                state.move(step.point, length := step.length, step.model)
                test.progress.note(length)
                if adapts_rho and not state.restoring:
                    rho_control.adapt(state, step)
                if safeguards:
                    adapt_damping(state, direction, length)
                    verdict = recovery.after_step(direction, length)
            else:
                verdict = recovery.when_stuck(direction) if safeguards else Status.STALLED
            status = monitor.record(length, direction.effort, test.judge())
            status = verdict if status is None else status
        return status
