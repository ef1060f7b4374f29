"""One more solve from near a solution that may be no minimum. The lower of the two is kept."""

from collections.abc import Callable

import numpy as np

from psqp.evaluation.point import Point, evaluate
from psqp.result import Status
from psqp.sqp.magnitudes import FAR_STEP, NEIGHBOURHOOD
from psqp.sqp.recovery import relaxation
from psqp.sqp.recovery.remedies import Recovery
from psqp.sqp.state import State
from psqp.sqp.step.directions import Effort
from psqp.sqp.stopping import saddles
from psqp.sqp.stopping.criteria import Candidate, StoppingTest
from psqp.sqp.stopping.monitor import Monitor
from psqp.sqp.stopping.run_off import run_off

# The fewest iterations that a second look may take, ten times as many for a relaxation. It may
# always double those so far.
_ITERATIONS = 50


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
    budget = max(done, _ITERATIONS * (10 if widths else 1))
    monitor.last_iteration = min(monitor.maxiter - 1, done + budget)
    margin = tol * (first.errors.scale + first.errors.stiffness)
    test.forget()
    status = Status.STALLED
    try:
        ended = widths and relaxation.follow(state, widths, test, recovery, iterate)
        if ended is None:
            recovery.look_from(point or state.point, NEIGHBOURHOOD if point else np.inf)
            monitor.known = first
            status, monitor.known = iterate(), None
        elif ended == Status.STOPPED:
            status = Status.STOPPED
        lower = test.best is not None and test.best.point.f < first.point.f - margin
        if status == Status.ITERATION_LIMIT and lower and not widths:
            monitor.last_iteration = monitor.maxiter - 1
            status = iterate() if len(monitor.history) < monitor.maxiter else status
    finally:
        second = test.solution if status == Status.CONVERGED else None
        if status != Status.UNBOUNDED and not (second and _is_better(second, first, margin)):
            test.restore(first)
            monitor.add(first, 0.0, Effort(), "back to the first solution")
    return status if status in (Status.STOPPED, Status.UNBOUNDED) else Status.CONVERGED


def look_past_stall(
    state: State,
    test: StoppingTest,
    monitor: Monitor,
    recovery: Recovery,
    iterate: Callable[[], Status],
) -> Status:
    """Solve once more from beyond a feasible point without multipliers, where f may fall on."""
    done = len(monitor.history)
    stuck = state.errors.degenerate and test.feasible(state.errors) and not test.solution
    if not stuck or done >= monitor.maxiter or (point := _downhill(state)) is None:
        return Status.STALLED
    monitor.known = Candidate.of(state)
    monitor.last_iteration = min(monitor.maxiter, done + max(done, _ITERATIONS))
    recovery.look_from(point, NEIGHBOURHOOD)
    status = iterate()
    return Status.STALLED if status == Status.ITERATION_LIMIT else status


def _is_better(second: Candidate, first: Candidate, margin: float) -> bool:
    """Tell whether it is lower, or as low and more accurate."""
    new, old = (max(each.errors.optimality, each.errors.violation) for each in (second, first))
    return second.point.f < first.point.f + (margin if new < old else -margin)


def _point_to_look_from(state: State, tol: float) -> Point | None:
    evaluator, point = state.evaluator, state.point
    if (lost := run_off(state, Candidate.of(state))) is not None:
        # The start itself has led to the plateau, and exponents underflow less nearer to zero.
        x = np.where(lost.variables, evaluator.x0 * (NEIGHBOURHOOD if lost.plateau else 1), point.x)
        return evaluate(evaluator, np.clip(x, evaluator.xl, evaluator.xu))
    return _downhill(state) if state.errors.degenerate else saddles.way_down(state, tol)


def _downhill(state: State) -> Point | None:
    evaluator, point = state.evaluator, state.point
    x = point.x - FAR_STEP * state.sizes * np.sign(point.gradient)
    return evaluate(evaluator, np.clip(x, evaluator.xl, evaluator.xu))
