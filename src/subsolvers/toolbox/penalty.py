"""The exact penalty problem, by any of the subsolvers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subsolvers.linalg.fill import may_factor
from subsolvers.linalg.matrices import Csr, LowRank
from subsolvers.sets.basic import Intervals
from subsolvers.splitting.adal import THESIS_MU, BlockAdal, ThesisAdal
from subsolvers.splitting.block_irwa import BlockIrwa
from subsolvers.splitting.general import THESIS_PATIENCE, GeneralSolver
from subsolvers.splitting.irwa import THESIS_RELAXATION, ThesisIrwa
from subsolvers.splitting.stacked import Stacked
from subsolvers.splitting.weighted_step import factor_budget
from subsolvers.subproblem import Estimate, Subproblem
from subsolvers.toolbox import inputs, set_inputs
from subsolvers.toolbox.compiled_methods import CompiledMethod
from subsolvers.toolbox.horizon import NearProblem
from subsolvers.toolbox.rays import descent_ray
from subsolvers.toolbox.result import Progress, Result, Status, ratio

_METHODS = ("irwa", "adal", "cd", "al", "block-irwa", "block-adal", "thesis-irwa", "thesis-adal")
_BLOCK: dict[str, type[GeneralSolver]] = {"irwa": BlockIrwa, "adal": BlockAdal}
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
        method: psqp's "irwa", "adal", "cd" or "al", for intervals. For any sets there are
            "block-irwa" and "block-adal", and the published "thesis-irwa" and "thesis-adal". The
            first two leave a problem to their "block-" versions if it has other sets, is not
            factored, has `stop="step"`, or makes them stall. The result's `method` names the one
            that ended the solve.
        stop: "gap" ends at a duality gap of `tol` times the best possible decrease from x = 0;
            where no dual bound exists, relative KKT residuals stand in. "step" ends when
            ‖Δx‖ ≤ `tol` and the method's own residual is at most `residual_tol` (default `tol`).
        warm_start: An earlier result for a problem of this size.
        accelerated: Whether the "block-" and "thesis-" methods use Nesterov's extrapolation.
        factorize: Forces a factorisation (True) or CG (False) in any version of IRWA and ADAL.
        relaxation, reduction: ε⁰ and η of "thesis-irwa", which "irwa" stands for if ε⁰ is given.
        mu: μ of "thesis-adal", which "adal" stands for if μ is given.
    """
    inputs.choice("stop", stop, ("gap", "step"))
    progress = Progress(tol, max_iterations, time_limit)
    residual_share = tol / (inputs.optional("residual_tol", residual_tol) or tol)
    problem = read_problem(g, H, A, b, sets, domain)
    solver = _solver(problem, method, stop, accelerated, factorize, relaxation, reduction, mu)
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
        progress.inner_iterations = solver.cg_steps
        status = progress.record(estimate.primal, error, gap, None, estimate.iterations)
        x = estimate.step
        if ray is not None:
            status = Status.UNBOUNDED
        elif status is None and estimate.final:
            closed = gap is not None and gap <= _ROUNDING * _magnitude(stacked, estimate)
            status = Status.CONVERGED if closed else Status.STALLED
        if status is Status.STALLED and solver.name in _BLOCK and progress.may_continue:
            # The compiled pair is made for psqp's scaled subproblems, and may stall on others.
            solver = _BLOCK[solver.name](accelerated, factorize)
            solver.start(near.problem, 1.0, None)
        elif status is not None:
            return progress.result(
                status,
                x,
                multipliers=estimate.multipliers,
                bound_multipliers=estimate.bound_multipliers,
                direction=ray,
                method=solver.name,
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
    problem: Subproblem,
    method: str,
    stop: str,
    accelerated: bool,
    factorize: bool | None,
    relaxation: float | None,
    reduction: float,
    mu: float | None,
) -> GeneralSolver | CompiledMethod:
    inputs.choice("method", method, _METHODS)
    for name, value, owner in (("relaxation", relaxation, "irwa"), ("mu", mu, "adal")):
        if inputs.optional(name, value) and method.removeprefix("thesis-") != owner:
            raise ValueError(
                f"{name} belongs to method {owner!r} or 'thesis-{owner}', "
                f"but the method is {method!r}"
            )
    if inputs.positive("reduction", reduction) >= 1:
        raise ValueError(f"reduction must be below 1, but is {reduction!r}")
    if relaxation or method == "thesis-irwa":
        first = relaxation or THESIS_RELAXATION
        return ThesisIrwa(first, reduction, accelerated, factorize, THESIS_PATIENCE)
    if mu or method == "thesis-adal":
        return ThesisAdal(mu or THESIS_MU, accelerated, factorize)
    intervals = isinstance(problem.sets, Intervals) and isinstance(problem.domain, Intervals)
    if method in ("cd", "al") and not intervals:
        raise ValueError(
            f"method {method!r} needs sets and a domain made of intervals; "
            "for other blocks use 'irwa' or 'adal'"
        )
    # The compiled IRWA and ADAL lack the residuals of the thesis's stopping rule.
    suited = method in _BLOCK and intervals and stop == "gap" and _factors(problem, factorize)
    if method in ("cd", "al") or suited:
        return CompiledMethod(method)
    return _BLOCK[method.removeprefix("block-")](accelerated, factorize)


def _factors(problem: Subproblem, factorize: bool | None) -> bool:
    """Tell whether IRWA and ADAL factor. The compiled ones' CG is too rough for a tight gap."""
    hessian, jacobian = problem.hessian, problem.jacobian
    if not (isinstance(jacobian, Csr) and isinstance(hessian, LowRank | Csr)):
        return False
    if factorize is not None:
        return factorize
    return may_factor(hessian, jacobian, factor_budget(hessian, jacobian))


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
