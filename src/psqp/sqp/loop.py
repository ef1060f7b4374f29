"""The penalty-SQP loop (thesis, Algorithm 5), which runs the phases that the plan asks for."""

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
from psqp.sqp.parts import assemble
from psqp.sqp.phase import End, Phase
from psqp.sqp.step.directions import Direction, Effort
from psqp.sqp.step.line_search import Step


class Run:
    """One solve. The preset chooses its parts."""

    def __init__(
        self, evaluator: Evaluator, point: Point, options: Options, callback: Any, earlier: Any
    ) -> None:
        self.parts = assemble(evaluator, point, options, callback, earlier)

    def solve(self) -> Status:
        plan = self.parts.plan
        try:
            following: Phase | Status = plan.first()
            while isinstance(following, Phase):
                following = plan.after(self.run_phase(following))
        except BudgetExhausted as error:
            return plan.cut_short(error.status)
        return following

    def run_phase(self, phase: Phase) -> End:
        """Iterate until the phase ends, and say why it has."""
        p = self.parts
        p.state.begin(phase)
        if phase.start is not None:
            p.progress.begin()
            p.ends.begin()
        end = self._judge()
        while end is None:
            if p.newton.applies():
                end = self._newton_step() or self._judge()
                continue
            direction = p.directions.find(p.state)
            p.monitor.note_step(0.0, direction.effort)
            if self._is_solved_with_new_multipliers():
                return self._without_row()
            if p.measured.step_to_zero(direction.step):
                p.monitor.note_step(1.0, direction.effort)
                end = p.monitor.record(p.incumbent.at_zero)
                continue
            due = p.measured.is_due()
            if due and (length := p.measured.take(direction.step)):
                p.progress.note(length)
                p.monitor.note_step(length, direction.effort)
            elif due and self._is_solved_with_new_multipliers():
                return self._without_row()
            elif p.ends.at_stationary_violation(direction):
                return End.STATIONARY_VIOLATION
            elif step := p.search.run(p.state, direction, p.incumbent.meets_demands):
                end = self._update(direction, step)
            else:
                end = End.STUCK
            if end is End.STUCK and p.plan.recovers:
                end = self._when_stuck(direction)
            if end is End.SOLVED:
                end = self._judge() or end
            end = end or self._judge()
        return end

    def _without_row(self) -> End:
        self.parts.monitor.drop_step()
        return End.SOLVED

    def _update(self, direction: Direction, step: Step) -> End | None:
        p = self.parts
        p.adaptation.before_move(p.state, step)
        p.state.move(step.point, step.length, step.model)
        p.progress.note(step.length)
        p.monitor.note_step(step.length, direction.effort)
        p.adaptation.after_move(p.state, direction, step)
        return p.ends.after_step(direction, step.length)

    def _newton_step(self) -> End | None:
        p = self.parts
        if not (length := p.newton.step()):
            return End.NEWTON_FAILED
        p.progress.note(length)
        p.monitor.note_step(length, Effort("newton", 1, 1))
        return End.GOAL_MET if p.ends.goal_is_met() else None

    def _when_stuck(self, direction: Direction) -> End | None:
        p = self.parts
        state, incumbent = p.state, p.incumbent
        if p.diagnosis.sharpen_differences():
            p.progress.begin()
            return None
        self._is_solved()
        if p.verdict.feasible() and not (
            state.restoring or incumbent.solution or state.phase.relaxed
        ):
            moved = p.measured.take(direction.step)
            self._is_solved()
            if moved:
                p.progress.note(moved)
                if not p.progress.stuck:
                    return None
        if incumbent.solution is not None and incumbent.meets_demands:
            return End.SOLVED
        if p.ends.at_stationary_violation(direction, stuck=True):
            return End.STATIONARY_VIOLATION
        return End.MISLED if p.diagnosis.examine(direction.step) else End.STUCK

    def _judge(self) -> End | None:
        monitor = self.parts.monitor
        return monitor.record(self._is_solved()) if monitor.has_step else None

    def _is_solved(self) -> bool:
        p = self.parts
        if p.state.phase.relaxed:
            return p.state.distance <= 1e-3
        return p.incumbent.offer(p.progress.settled)

    def _is_solved_with_new_multipliers(self) -> bool:
        p = self.parts
        state = p.state
        if not p.verdict.feasible():
            return False
        state.measure()
        if state.errors.degenerate and state.errors.slopes <= p.verdict.tol * state.unscale:
            state.penalty.guess(0.0 * state.penalty.weights)  # ∇f has vanished by itself.
            state.measure()
        return self._is_solved()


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
    values = evaluator.values(evaluator.x0)
    try:
        point = start.first_point(evaluator)
    except BudgetExhausted as error:
        return conclusion.without_start(error.status, evaluator, *values, options.rho)
    if point is None:
        return conclusion.without_start(Status.EVALUATION_ERROR, evaluator, *values, options.rho)
    run = Run(evaluator, point, options, callback, earlier)
    return conclusion.conclude(run.solve(), run.parts)
