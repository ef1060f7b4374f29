"""One more solve from near a solution that may be no minimum. The lower of the two is kept."""

from collections.abc import Callable

import numpy as np

from psqp.evaluation.point import Point, evaluate
from psqp.result import Status
from psqp.sqp.recovery import relaxation
from psqp.sqp.recovery.remedies import Recovery
from psqp.sqp.state import State
from psqp.sqp.step.directions import Effort
from psqp.sqp.stopping import saddles
from psqp.sqp.stopping.criteria import StoppingTest
from psqp.sqp.stopping.diagnosis import has_no_multipliers, run_off
from psqp.sqp.stopping.monitor import Monitor

# The fewest iterations that a second look may take. It may always double those so far.
_ITERATIONS, _RELAXED_ITERATIONS = 50, 500


def look_again(
    state: State,
    test: StoppingTest,
    monitor: Monitor,
    recovery: Recovery,
    iterate: Callable[[], Status],
    tol: float,
) -> Status:
    """Leave the better solution in `test`, and return the status of the whole run."""
    first, done = test.solution, len(monitor.history)
    assert first is not None
    if done >= monitor.maxiter:
        return Status.CONVERGED
    widths = relaxation.widths(state)
    point = None if widths else _point_to_look_from(state, tol)
    if widths is None and point is None:
        return Status.CONVERGED
    budget = max(done, _RELAXED_ITERATIONS if widths else _ITERATIONS)
    monitor.last_iteration = min(monitor.maxiter - 1, done + budget)
    goal = first.point.f - tol * (first.errors.scale + first.errors.stiffness)
    test.forget()
    status = Status.STALLED
    try:
        if widths is not None:
            status = relaxation.follow(state, widths, test, recovery, iterate)
        elif point is not None:
            recovery.look_from(point)
            status = iterate()
        assert test.best is not None
        if status == Status.ITERATION_LIMIT and test.best.point.f < goal and not widths:
            monitor.last_iteration = monitor.maxiter - 1
            status = iterate() if len(monitor.history) < monitor.maxiter else status
    finally:
        second = test.solution if status == Status.CONVERGED else None
        better = second is not None and (
            second.point.f < goal
            or (
                second.point.f < 2 * first.point.f - goal
                and second.errors.optimality < first.errors.optimality
            )
        )
        if status != Status.UNBOUNDED and not better:
            test.solution, test.meets_demands = first, True
            monitor.add(first, 0.0, Effort())
    return status if status in (Status.STOPPED, Status.UNBOUNDED) else Status.CONVERGED


def _point_to_look_from(state: State, tol: float) -> Point | None:
    evaluator, point = state.evaluator, state.point
    if (lost := run_off(state)).any():
        return evaluate(evaluator, np.where(lost, evaluator.x0, point.x))
    if has_no_multipliers(state.errors):
        downhill = point.x - 0.3 * state.sizes * np.sign(point.gradient)
        return evaluate(evaluator, np.clip(downhill, evaluator.xl, evaluator.xu))
    return saddles.way_down(state, tol)
