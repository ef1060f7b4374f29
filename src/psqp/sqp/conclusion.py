"""From the end of a run to its `Result`: which point, which status, and what to try."""

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.result import Memory, Result, Status
from psqp.sqp.recovery import Certificate
from psqp.sqp.residuals import bound_multipliers, kkt_residuals, row_violations
from psqp.sqp.state import State
from psqp.sqp.stopping import Candidate, Monitor
from subsolvers.linalg.matrices import Array

_WORST_ROWS = 3
_GAVE_UP = Status.STALLED, Status.INFEASIBLE, Status.ITERATION_LIMIT, Status.TIME_LIMIT
_MESSAGES = {
    Status.CONVERGED: "The KKT conditions hold to the tolerances.",
    Status.INFEASIBLE: (
        "The constraints cannot be met near x, a stationary point of their violation. "
        "Check them, or try another start."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit on feasible points. Look for a missing bound or "
        "constraint, or a wrong sign."
    ),
    Status.ITERATION_LIMIT: (
        "The limit on iterations or evaluations was reached. Raise maxiter or maxfev, or go on "
        "with this result as warm_start."
    ),
    Status.TIME_LIMIT: (
        "The time limit was reached. Raise time_limit, or go on with this result as warm_start."
    ),
    Status.STALLED: (
        "No step makes progress, yet the KKT conditions do not hold. Test the derivatives with "
        "psqp.check_derivatives, look for kinks or noise in the functions, or raise tol."
    ),
    Status.EVALUATION_ERROR: (
        "A function or a derivative is not finite at the start or anywhere tried near it. "
        "Choose another x0, or add bounds that keep x where the functions are defined."
    ),
    Status.STOPPED: "The callback stopped the run.",
}


def conclude(
    status: Status, state: State, monitor: Monitor, certificate: Certificate | None
) -> Result:
    """A verified point outranks the limit that a search for a better one ran into."""
    evaluator, chosen = state.evaluator, monitor.best
    if status != Status.STOPPED and (solution := monitor.final_solution(state)):
        status, chosen = Status.CONVERGED, solution
    elif status in _GAVE_UP and certificate is not None and not monitor.met_feasible:
        point, y = certificate.point, certificate.multipliers
        errors = kkt_residuals(evaluator, point, y, point.jacobian.rmatvec(y), 1.0)[:2]
        status, chosen = Status.INFEASIBLE, Candidate(point, y, 1.0, *errors)
    elif status == Status.INFEASIBLE:  # A feasible point was met, so the problem is not.
        status = Status.STALLED
    point, y, scaling = chosen.point, chosen.factor * chosen.weights, state.scaling
    result = _result(status, evaluator, point.x, point.f, point.c)
    result.update(
        jac=point.gradient,
        nit=len(monitor.history) - 1,
        constr_violation=chosen.violation,
        optimality=chosen.optimality,
        multipliers=y,
        bound_multipliers=bound_multipliers(evaluator, point, y),
        rho=state.penalty.rho,
        history=monitor.history,
        memory=None
        if state.restoring
        else Memory(state.lbfgs.pairs(), scaling.objective, scaling.rows),
    )
    return result


def without_start(status: Status, evaluator: Evaluator, f: float, c: Array, rho: float) -> Result:
    """The result of a run that never had a complete point."""
    result = _result(status, evaluator, evaluator.x0, f, c)
    inside = np.clip(c, evaluator.cl, evaluator.cu)
    with np.errstate(invalid="ignore"):
        violation = (np.abs(c - inside) / np.maximum(1.0, np.abs(inside))).max(initial=0.0)
    result.update(
        jac=np.full(evaluator.n, np.nan),
        nit=0,
        constr_violation=float(violation),
        optimality=np.inf,
        multipliers=np.zeros(evaluator.m),
        bound_multipliers=np.zeros(evaluator.n),
        rho=rho,
        history=[],
        memory=None,
    )
    return result


def _result(status: Status, evaluator: Evaluator, x: Array, f: float, c: Array) -> Result:
    message = _MESSAGES[status]
    if status == Status.INFEASIBLE:
        violations = row_violations(evaluator, c)
        worst = [i for i in np.argsort(-violations, kind="stable")[:_WORST_ROWS] if violations[i]]
        listed = ", ".join(f"row {i} by {violations[i]:.3g}" for i in worst)
        message += f" The worst constraints, counted from 0, are violated: {listed}."
    return Result(
        x=x,
        fun=f,
        success=status == Status.CONVERGED,
        status=status,
        message=message,
        constr=c,
        nfev=evaluator.nfev,
        njev=evaluator.njev,
        nhev=evaluator.nhev,
    )
