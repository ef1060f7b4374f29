"""From the end of a run to its `Result`: which point, which status, and what to try."""

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.result import Memory, Result, Status
from psqp.sqp.conflict import conflict
from psqp.sqp.errors import row_violations
from psqp.sqp.parts import Parts
from psqp.sqp.recovery.infeasibility import Certificate
from psqp.sqp.stopping.diagnosis import Cause
from psqp.sqp.stopping.incumbent import Candidate
from psqp.statement import Slopes
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr

_MOST_NAMED = 6
# From an `optimality` of this many times `tol`, the message gives the relative error as well.
_LARGER = 10.0
# A variable gets a bound multiplier within this share of its size from the bound.
_AT_BOUND = 1e-4
# A violation dwarfs another from this many times its size.
_DWARFED = 1e8
_LIMITS = Status.ITERATION_LIMIT, Status.TIME_LIMIT
_GAVE_UP = Status.STALLED, Status.INFEASIBLE, *_LIMITS
_EXPLAINED = Status.STALLED, *_LIMITS
_WITHIN_NOISE = (
    "The KKT conditions hold to the accuracy that the noise in the functions allows, "
    "a relative {:.0e}."
)
_IN_ANY_UNITS = "The KKT conditions hold to a relative {:.0e}, which does not depend on your units."
_BEYOND_REACH = (
    "x is a solution to a relative {:.0e}, but no step brings it within the tol or feasibility_tol "
    "that you set, which count in your units. Raise them, or leave them unset."
)
_CONFLICT = " These limits conflict, and one of them would have to give: {}. Or try another start."
_ON_A_PLATEAU = (
    "x is on a plateau or in a valley without an end, where f has stopped depending on these "
    "variables: {}. That need not be a minimum, so bound them, or try another start."
)
_NOT_SMOOTH, _MAY_BE_SOLVED = (Cause.KINK, Cause.NO_MULTIPLIERS), " x may well be the solution."
_MESSAGES = {
    Status.CONVERGED: "The KKT conditions hold to the tolerances.",
    Status.INFEASIBLE: (
        "The constraints cannot be met near x, a stationary point of their violation."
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


def conclude(status: Status, parts: Parts) -> Result:
    """Choose the point and the status. A solution outranks a limit met in polishing it."""
    state, incumbent, history = parts.state, parts.incumbent, parts.monitor.history
    evaluator, scaling, certificate = state.evaluator, state.scaling, parts.plan.certificate
    chosen = incumbent.solution or incumbent.best
    if status != Status.STOPPED and incumbent.solution and incumbent.meets_demands:
        status = Status.CONVERGED
    elif status == Status.UNBOUNDED:
        chosen = Candidate.of(state)
    elif certificate is not None and _is_infeasible(status, certificate, chosen, parts):
        point, y = certificate.point, certificate.multipliers
        errors, status = state.meter.measure(point, y, 1.0), Status.INFEASIBLE
        chosen = Candidate(point, y, 1.0, errors, state.sizes, 0.0)
    elif status in (Status.INFEASIBLE, Status.CONVERGED):  # A feasible point was met.
        status = Status.STALLED
    message = _message(status, chosen, parts)
    point, y, errors = chosen.point, chosen.factor * chosen.weights, chosen.errors
    z = _bound_multipliers(evaluator, chosen, y, status != Status.INFEASIBLE)
    scales = scaling.objective, scaling.rows, scaling.variables, scaling.units.sizes
    result = _result(status, evaluator, point.x, point.f, point.c)
    result.update(
        message=message,
        jac=evaluator.sign * point.gradient,
        nit=len(history) - 1,
        constr_violation=errors.violation,
        optimality=errors.optimality,
        accuracy=chosen.accuracy,
        multipliers=y,
        bound_multipliers=z,
        rho=state.penalty.rho,
        history=history,
        memory=None if state.restoring else Memory(state.lbfgs.pairs(), *scales),
    )
    if isinstance(point.jacobian, Csr):
        lengths = evaluator.lengths.capped(np.full(evaluator.n, np.inf), point.x)
        # The size of a variable with a far origin serves as its length.
        lengths = np.where(chosen.sizes < np.abs(point.x), chosen.sizes, lengths)
        result.slopes = Slopes(point.jacobian[:3], scales[-1], lengths, evaluator.unmeasured)
    if status == Status.INFEASIBLE:
        result.conflict, result.bound_multipliers = conflict(evaluator, point, y, z, chosen.sizes)
        result.update(nfev=evaluator.nfev, njev=evaluator.njev)
        gives = [f"{limit} by {distance:.3g}" for limit, distance in result.conflict]
        result.message += _CONFLICT.format(_listed(gives))
    return result


def _is_infeasible(status: Status, found: Certificate, best: Candidate, parts: Parts) -> bool:
    """A run that a limit has cut short may have left that stationary point far behind.

    A violation that dwarfs the least one seen is stationary only through rounding.
    """
    violation = row_violations(parts.state.evaluator, best.point.c).sum()
    left_behind = status in _LIMITS and violation < found.violation / 2
    left_behind |= _DWARFED * violation < found.violation
    return status in _GAVE_UP and not left_behind and not parts.verdict.feasible(best.errors)


def _message(status: Status, at: Candidate, parts: Parts) -> str:
    state, diagnosis = parts.state, parts.diagnosis
    message, known = _MESSAGES[status], state.evaluator.statement
    if status == Status.STALLED and at is parts.incumbent.solution:
        return _BEYOND_REACH.format(at.accuracy)
    if status in _EXPLAINED and parts.plan.plateau is not None:
        names = map(known.name, parts.plan.plateau.nonzero()[0].tolist())
        return _ON_A_PLATEAU.format(_listed(list(names)))
    if status in _EXPLAINED and diagnosis.cause is not None:
        name = known.name(known.n + diagnosis.culprit - 1) if diagnosis.culprit else "the objective"
        hope = diagnosis.cause in _NOT_SMOOTH and parts.verdict.feasible(at.errors)
        advice = diagnosis.cause.value.format(name) + hope * _MAY_BE_SOLVED
        return f"{message.split('. ')[0]}. {advice}"
    if status == Status.CONVERGED and state.evaluator.noisy:
        message = _WITHIN_NOISE.format(at.accuracy)
    elif status == Status.CONVERGED and at.errors.optimality > _LARGER * parts.verdict.tol:
        message = _IN_ANY_UNITS.format(at.accuracy)
    if status == Status.CONVERGED and at.errors.degenerate:
        row = known.n + int(np.abs(at.weights / state.scaling.rows).argmax())
        message += " " + Cause.NO_MULTIPLIERS.value.format(known.name(row))
    return message


def _listed(texts: list[str]) -> str:
    more = f"; and {len(texts) - _MOST_NAMED} more" if len(texts) > _MOST_NAMED else ""
    return "; ".join(texts[:_MOST_NAMED]) + more


def _bound_multipliers(evaluator: Evaluator, at: Candidate, y: Array, weight: float) -> Array:
    """Return z: the entries of −weight·∇f − Jᵀy that point at a bound that is near."""
    z = at.point.jacobian.rmatvec(y).astype(float, copy=False)
    _at_bounds(at.point.x, at.point.gradient, float(weight), at.sizes, evaluator.limits, z)
    return z


@kernel
def _at_bounds(
    x: Array, gradient: Array, weight: float, sizes: Array, limits: Array, z: Array
) -> None:
    for j in range(len(x)):
        wanted = -(weight * gradient[j] + z[j])
        slack = limits[1, j] - x[j] if wanted > 0.0 else x[j] - limits[0, j]
        z[j] = wanted if slack <= _AT_BOUND * sizes[j] else 0.0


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
        accuracy=np.inf,
        multipliers=np.zeros(evaluator.m),
        bound_multipliers=np.zeros(evaluator.n),
        rho=rho,
        history=[],
        memory=None,
    )
    return result


def _result(status: Status, evaluator: Evaluator, x: Array, f: float, c: Array) -> Result:
    return Result(
        x=x,
        fun=evaluator.sign * f,
        success=status == Status.CONVERGED,
        status=status,
        message=_MESSAGES[status],
        constr=c,
        nfev=evaluator.nfev,
        njev=evaluator.njev,
        nhev=evaluator.nhev,
        statement=evaluator.statement,
    )
