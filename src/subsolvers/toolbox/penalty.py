"""The exact penalty problem, by any of the four subsolvers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subsolvers.splitting.adal import Adal
from subsolvers.splitting.irwa import Irwa
from subsolvers.splitting.stacked import Stacked
from subsolvers.subproblem import Estimate, Subproblem
from subsolvers.toolbox import inputs, set_inputs
from subsolvers.toolbox.explicit import ExplicitSolver
from subsolvers.toolbox.horizon import NearProblem
from subsolvers.toolbox.rays import descent_ray
from subsolvers.toolbox.result import Progress, Result, Status, ratio

_METHODS = ("irwa", "adal", "cd", "al")
_ROUNDING = 1e-14


def solve_penalty(
    g: ArrayLike,
    H: Any,
    A: Any,
    b: ArrayLike,
    sets: Any,
    domain: Any = None,
    *,
    method: str = "irwa",
    stop: str = "gap",
    tol: float = 1e-6,
    residual_tol: float | None = None,
    max_iterations: int = 100_000,
    time_limit: float | None = None,
    warm_start: Result | None = None,
    accelerated: bool = True,
    factorize: bool | None = None,
    relaxation: float | None = None,
    reduction: float = 0.6,
    mu: float | None = None,
) -> Result:
    """Minimise gᵀx + ½xᵀHx + Σ dist₂(A_i·x + b_i, C_i) over x in `domain` (thesis 2.1.4).

    Args:
        g, b: Shapes (n,) and (m,).
        H: Positive semidefinite, (n, n): dense, sparse, `LinearOperator`, `LowRank` or None.
        A: (m, n): dense, sparse or `LinearOperator`.
        sets: The C_i: one set or a list, which cover the m rows in order.
        domain: A set such as a `Box` or `Ball`, or None.
        method: "irwa" or "adal"; or, for intervals only, "cd" or "al".
        stop: "gap" ends at a duality gap of `tol` times the best possible decrease from x = 0;
            where no dual bound exists, relative KKT residuals stand in. "step" ends when
            ‖Δx‖ ≤ `tol` and the method's own residual is at most `residual_tol` (default `tol`).
        warm_start: An earlier result for a problem of this size.
        accelerated, factorize: Options of "irwa" and "adal". The first turns on Nesterov's
            extrapolation. The second forces a factorisation (True) or CG (False).
        relaxation, reduction: ε⁰ and η; given ε⁰, "irwa" runs exactly as in the thesis.
        mu: Given μ, "adal" runs exactly as in the thesis.
    """
    inputs.choice("stop", stop, ("gap", "step"))
    progress = Progress(tol, max_iterations, time_limit)
    residual_share = tol / (inputs.optional("residual_tol", residual_tol) or tol)
    solver = _solver(method, accelerated, factorize, relaxation, reduction, mu)
    problem = read_problem(g, H, A, b, sets, domain)
    whole = Stacked(problem, 1.0)
    near, x = NearProblem(whole), whole.origin()
    reference = whole.value(x)
    solver.start(near.problem, 1.0, _warm(warm_start, whole))
    while True:
        estimate, stacked = solver.advance(tol if stop == "gap" else 0.0), near.stacked
        # Without a linear term the objective cannot be negative.
        dual = estimate.dual if stacked.linear.any() else max(estimate.dual, 0.0)
        gap = max(estimate.primal - dual, 0.0) if dual > -np.inf else None
        ray = descent_ray(stacked, estimate.step - x) if gap is None else None
        if near.is_passed_by(estimate.step) or (
            ray is not None and descent_ray(whole, ray) is None
        ):
            near.widen()
            solver.start(near.problem, 1.0, None)
            x = whole.origin()
            continue
        if stop == "step":
            error = max(solver.step_norm, residual_share * solver.residual)
        else:
            error = _relative_error(stacked, estimate, reference, gap)
        if not isinstance(solver, ExplicitSolver):
            progress.inner_iterations = solver.system.cg_steps
        status = progress.record(estimate.primal, error, gap, None, estimate.iterations)
        x = estimate.step
        if ray is not None:
            status = Status.UNBOUNDED
        elif status is None and estimate.final:
            closed = gap is not None and gap <= _ROUNDING * _magnitude(stacked, estimate)
            status = Status.CONVERGED if closed else Status.STALLED
        if status is not None:
            return progress.result(
                status,
                x,
                multipliers=estimate.multipliers,
                bound_multipliers=estimate.bound_multipliers,
                direction=ray,
            )


def read_problem(g: Any, H: Any, A: Any, b: Any, sets: Any, domain: Any) -> Subproblem:
    """Check and convert the arguments of `solve_penalty`."""
    jacobian = inputs.with_transpose("A", A)
    m, n = jacobian.shape
    return Subproblem(
        inputs.vector("g", g, n),
        inputs.hessian("H", H, n),
        jacobian,
        inputs.vector("b", b, m),
        set_inputs.product("sets", sets, m),
        set_inputs.domain("domain", domain, n),
    )


def _solver(
    method: str,
    accelerated: bool,
    factorize: bool | None,
    relaxation: float | None,
    reduction: float,
    mu: float | None,
) -> Irwa | Adal | ExplicitSolver:
    inputs.choice("method", method, _METHODS)
    for name, value, owner in (("relaxation", relaxation, "irwa"), ("mu", mu, "adal")):
        if inputs.optional(name, value) and method != owner:
            raise ValueError(f"{name} belongs to method {owner!r}, but the method is {method!r}")
    if inputs.positive("reduction", reduction) >= 1:
        raise ValueError(f"reduction must be below 1, but is {reduction!r}")
    if method == "irwa":
        return Irwa(accelerated, relaxation, reduction, factorize)
    return Adal(accelerated, mu, factorize) if method == "adal" else ExplicitSolver(method)


def _warm(result: Result | None, stacked: Stacked) -> Estimate | None:
    if result is None:
        return None
    if not isinstance(result, Result) or result.bound_multipliers is None:
        raise TypeError("warm_start must be a result of solve_penalty, but is not")
    return Estimate(
        inputs.vector("warm_start.x", result.x, stacked.n),
        inputs.vector("warm_start.multipliers", result.multipliers, stacked.m),
        result.bound_multipliers,
        np.inf,
        -np.inf,
        np.inf,
    )


def _magnitude(stacked: Stacked, estimate: Estimate) -> float:
    """Return the size of the terms that cancel in the duality gap."""
    x, multipliers = estimate.step, estimate.multipliers
    # Where x = 0 is the solution, the step that the gradient alone would cause sets the scale.
    x = np.abs(x) + _ROUNDING * np.abs(stacked.linear) / stacked.natural_weight(x)
    rows = np.abs(stacked.matvec(x)[: stacked.m]) + np.abs(stacked.offset)
    return float(np.abs(stacked.linear) @ x + np.abs(multipliers) @ rows + estimate.violation)


def _relative_error(
    stacked: Stacked, estimate: Estimate, reference: float, gap: float | None
) -> float:
    error = np.inf if gap is None else ratio(gap, abs(reference - estimate.primal + gap))
    return error if estimate.dual > -np.inf else min(error, _kkt_error(stacked, estimate))


def _kkt_error(stacked: Stacked, estimate: Estimate) -> float:
    """Return the larger of the relative errors in stationarity and in η ∈ ∂dist(Ax + b, C)."""
    x, eta, sets, norm = estimate.step, estimate.multipliers, stacked.row_sets, np.linalg.norm
    curved, lengths = stacked.curve(x), np.sqrt(stacked.scales[: stacked.m])
    force = max(norm(stacked.linear), norm(curved), norm(lengths * eta))
    if force == 0:
        return np.inf
    slope = stacked.linear + curved + stacked.problem.jacobian.rmatvec(eta)
    # Both conditions are fixed points of projections, with x and the forces put on one scale.
    reach = (norm(x) or 1.0) / force
    stationarity = norm(x - stacked.problem.domain.project(x - reach * slope)) / reach
    softness, rows = reach * lengths**2, stacked.rows(x)[: stacked.m]
    shifted = rows + softness * eta
    anchors = sets.project(shifted)
    wanted = (shifted - anchors) / softness
    wanted /= np.maximum(sets.norms(wanted), 1.0)
    residual = max(stationarity, norm(lengths * (wanted - eta)))
    # A row outside its set costs its whole distance, however small the forces are.
    excess = max(estimate.violation - float(eta @ (rows - anchors)), 0.0)
    size = float(abs(stacked.linear @ x) + x @ curved + estimate.violation)
    return max(float(residual / force), ratio(excess, size))
