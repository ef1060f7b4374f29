"""The penalty-SQP loop (thesis, Algorithm 5), which runs the phases that the plan asks for."""

from collections.abc import Callable, Mapping
from typing import Any

from psqp.display import printing
from psqp.evaluation.evaluator import BudgetExhausted, Evaluator
from psqp.evaluation.simple_rows import without_simple_rows
from psqp.options import Options
from psqp.problem import Problem
from psqp.result import Result, Status
from psqp.sqp import conclusion, start
from psqp.sqp.parts import Parts, assemble
from psqp.sqp.phase import End, Mode, Phase
from psqp.sqp.progress import Progress
from psqp.sqp.step.directions import Direction, Effort
from psqp.sqp.step.equations import Newton
from subsolvers.linalg.fill import OutOfTime


def run_phases(parts: Parts) -> Status:
    """Run the phase that the plan chooses after each end, until it gives a status."""
    plan = parts.plan
    try:
        following: Phase | Status = plan.first()
        while isinstance(following, Phase):
            parts.state.begin(following)
            parts.monitor.announce(following)
            equations = following.mode is Mode.EQUATIONS
            following = plan.after(solve_equations(parts) if equations else run_phase(parts))
    except BudgetExhausted as error:
        return plan.finish(error.status)
    except OutOfTime:
        return plan.finish(Status.TIME_LIMIT)
    return following


def run_phase(parts: Parts) -> End:
    """Iterate until the phase ends, and say why it has."""
    state, progress = parts.state, Progress(parts.state)
    search, ends = parts.new_search(progress), parts.new_ends(progress)
    parts.directions.begin()
    while (end := _judge(parts, progress)) is None:
        # 1. Solve the subproblem. DUST lowers rho inside it, and it gives new multipliers.
        direction = parts.directions.find(state)
        if _is_solved(parts, progress, direction):
            return End.SOLVED
        if end := ends.before_step(direction):
            return end
        # 2. Search along its step, unless the verdict's measurement has found a lower point.
        step = parts.measurer.found.lower or search.run(direction)
        # 3. Move, and update B. Without a step, the point stays and the phase is stuck.
        length = 0.0
        if step is not None:
            parts.update(direction, step)
            length = step.length
        progress.note(length)
        parts.incumbent.remember()
        if end := parts.monitor.record(length, direction.effort) or ends.after_step(direction):
            return end
    return end


def solve_equations(parts: Parts) -> End:
    """Take Newton's steps on the equations, for as long as they converge."""
    state, progress = parts.state, Progress(parts.state)
    newton, ends = Newton(state), parts.new_ends(progress)
    while (end := _judge(parts, progress)) is None:
        if not newton.applies():
            return End.INEQUALITY_VIOLATED
        if (step := newton.step()) is None:
            return End.NEWTON_FAILED
        state.move(step)
        progress.note(step.length)
        parts.incumbent.remember()
        if end := parts.monitor.record(step.length, Effort("newton", 1, 1)) or ends.at_goal():
            return end
    return end


def _judge(parts: Parts, progress: Progress) -> End | None:
    """4. Apply the verdict to the iterate, and then the limits."""
    return End.SOLVED if _is_solved(parts, progress, None) else parts.monitor.limit()


def _is_solved(parts: Parts, progress: Progress, direction: Direction | None) -> bool:
    """Measure the curvature if the iterate looks solved, and keep the iterate if it passes."""
    if parts.state.phase.relaxed:
        return parts.verdict.ends_a_stage()
    measurement = parts.measurer.measure_if_due(progress, direction)
    return parts.incumbent.offer(parts.verdict.on(measurement), progress)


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
    y: Any = ()
    problem, restore = without_simple_rows(problem)
    if warm_start is not None:
        problem, y = start.with_warm_point(problem, warm_start)
    evaluator = Evaluator(problem, options, spare_call, y)
    result = run(evaluator, options, callback, warm_start)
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
    parts = assemble(evaluator, point, options, callback, earlier)
    return conclusion.conclude(run_phases(parts), parts)
