"""Convex quadratic programs by the augmented Lagrangian method of Chiche and Gilbert (2016)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from subsolvers.al.solver import AugmentedLagrangian
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.sets.basic import Intervals
from subsolvers.subproblem import Subproblem
from subsolvers.toolbox import inputs
from subsolvers.toolbox.qp_problem import QuadraticProgram, Scales
from subsolvers.toolbox.result import Progress, Result, Status, ratio

# The augmentation r is in the units of the scaled problem, whose typical entries are 1.
_FIRST_AUGMENTATION, _LAST_AUGMENTATION = 10.0, 1e30
_MAX_GROWTH = 100.0  # of r in one update, since a ratio of two rounding errors can be anything
_RELIEF = 10.0  # by which r falls when the rows are far more accurate than stationarity
_PROXIMAL = 1e-14  # over r: the least that keeps Newton's equations definite in spite of rounding
_MAX_PROXIMAL_STEPS = 10
_INNER = 0.01  # error in stationarity, over that in the rows, that ends the proximal steps
_FAR_OUT = 1e6  # the size of a scaled x whose rows cannot be trusted to show a conflict
_PATIENCE = 40  # iterations without a smaller error


def solve_qp(
    g: ArrayLike,
    H: Any,
    A: Any,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    *,
    tol: float = 1e-8,
    rate: float = 0.1,
    max_iterations: int = 200,
    time_limit: float | None = None,
) -> Result:
    """Minimise gᵀx + ½xᵀHx subject to lower ≤ Ax ≤ upper, for positive semidefinite H.

    An infeasible problem ends as `INFEASIBLE`, with the shortest `shift` s for which
    lower ≤ Ax + s ≤ upper can hold, and the solution x of that closest feasible problem. If that
    problem has no lower bound, x is one of its points and `direction` is set. A feasible problem
    without a lower bound ends as `UNBOUNDED`, with a feasible x. A `direction` d has gᵀd < 0,
    Hd = 0 and Ad within the recession cone of the limits.

    The problem is scaled first, so its units do not matter. The results are in the given ones.

    Args:
        g: Shape (n,).
        H, A: Shapes (n, n) and (m, n), in the forms of `solve_penalty`. Bounds on x are rows of A.
        lower, upper: Shape (m,) or scalars; None or ±inf means no limit. A finite limit holds,
            however large it is.
        tol: On the residual of each row and of each entry of stationarity, relative to its terms.
        rate: The desired factor by which the error in the shift falls in each iteration. The
            augmentation parameter grows by the paper's rule (4.4) until it is met.
    """
    progress = Progress(tol, max_iterations, time_limit)
    if inputs.positive("rate", rate) >= 1:
        raise ValueError(f"rate must be below 1, but is {rate!r}")
    rows = inputs.explicit("A", inputs.with_transpose("A", A))
    m, n = rows.shape
    limits = inputs.limits("", lower, upper, m)
    gradient, hessian = inputs.vector("g", g, n), inputs.hessian("H", H, n)
    hessian = hessian if isinstance(hessian, LowRank) else inputs.explicit("H", hessian)
    problem = QuadraticProgram(gradient, hessian, rows, *limits)
    solver = _Solver(progress, rate, lambda x: problem.objective(x[:n]))
    scales = problem.natural_scales()
    end = solver.run(problem, scales, np.zeros(n), feasible=False)
    if end.status is Status.UNBOUNDED:
        end = _start_of_ray(solver, problem, scales, end)
    elif np.abs(end.x / scales.variables).max() > _FAR_OUT and progress.may_continue:
        end = _checked_nearby(solver, problem, scales, end)
    if end.status is Status.INFEASIBLE and progress.may_continue:
        end = _closest_feasible(solver, problem, scales, end)
    if end.ray is not None:
        moved = end.shift if end.status is Status.INFEASIBLE else None
        return replace(progress.result(end.status, end.x, shift=moved, direction=end.ray), gap=None)
    shift = np.zeros(m) if end.status is Status.CONVERGED else end.shift
    return progress.result(end.status, end.x, multipliers=end.multipliers, shift=shift)


class _End(NamedTuple):
    """Where a run ended, in the user's units."""

    status: Status
    x: Array
    multipliers: Array
    shift: Array
    ray: Array | None = None


def _any_feasible(solver: "_Solver", problem: QuadraticProgram, scales: Scales) -> _End:
    """Solve the rows alone, from x = 0."""
    zeros = np.zeros(len(problem.g))
    rows_alone = replace(problem, g=zeros, H=inputs.diagonal(zeros))
    return solver.run(rows_alone, scales, zeros, feasible=False)


def _start_of_ray(
    solver: "_Solver", problem: QuadraticProgram, scales: Scales, falling: _End
) -> _End:
    """Look for a point from which the ray can start. Without one the problem is not unbounded."""
    end = _any_feasible(solver, problem, scales)
    if end.status is Status.CONVERGED:
        return falling._replace(x=end.x)
    return end._replace(ray=falling.ray) if end.status is Status.INFEASIBLE else end


def _checked_nearby(
    solver: "_Solver", problem: QuadraticProgram, scales: Scales, far: _End
) -> _End:
    """Look near 0 for a conflict of the rows, which rounding would hide at a point far out."""
    last = solver.progress.history[-1]
    end = _any_feasible(solver, problem, scales)
    if end.status is Status.INFEASIBLE:
        return end
    solver.progress.record(last.objective, last.error, last.gap, last.parameter, iterations=0)
    return far


def _closest_feasible(
    solver: "_Solver", problem: QuadraticProgram, scales: Scales, proof: _End
) -> _End:
    """Find the shortest shift, and then minimise the objective over the shifted rows.

    The shift of the first run is the shortest in the scaled rows. That in the user's units solves
    another quadratic program: min ½‖s‖² subject to lower ≤ Ax + s ≤ upper.
    """
    m, n = problem.A.shape
    both = Csr.of(scipy.sparse.hstack([problem.A.to_scipy(), scipy.sparse.eye_array(m)]))
    squares = inputs.diagonal(np.repeat([0.0, 1.0], [n, m]))
    shortest = replace(problem, g=np.zeros(n + m), H=squares, A=both)
    units = Scales(np.append(scales.variables, scales.rows), scales.rows, scales.rows.min() ** 2)
    end = solver.run(shortest, units, np.append(proof.x, proof.shift), feasible=True)
    x, shift = np.split(end.x, [n])
    unbounded = proof.ray is not None  # A shift moves no limit to or from infinity.
    if unbounded or end.status is not Status.CONVERGED or not solver.progress.may_continue:
        return proof._replace(x=x, shift=shift)
    # Unlike `shift`, which meets the limits to `tol`, this one leaves x feasible to rounding.
    values = problem.A.matvec(x)
    moved = np.clip(values, problem.lower, problem.upper) - values
    shifted = replace(problem, lower=problem.lower - moved, upper=problem.upper - moved)
    end = solver.run(shifted, scales, x, feasible=True)
    return end._replace(status=Status.INFEASIBLE, shift=shift)


class _Solver:
    """Runs the method on scaled problems, and records all runs in one history."""

    def __init__(
        self, progress: Progress, rate: float, objective: Callable[[Array], float]
    ) -> None:
        self.progress, self._rate, self._objective = progress, rate, objective
        self._newton = AugmentedLagrangian()

    def run(self, original: QuadraticProgram, scales: Scales, start: Array, feasible: bool) -> _End:
        """Solve from `start`. Unless known to be `feasible`, watch for a proof that it is not.

        `UNBOUNDED` only says that there is a ray. It comes with `start`, since x may have run far.
        """
        problem, (D, S, F), tol = original.in_units(scales), scales, self.progress.tol
        x, multipliers, augmentation = start / D, np.zeros(len(S)), _FIRST_AUGMENTATION
        shifts: list[Array] = []
        least_error, idle = np.inf, 0
        while True:
            for _ in range(_MAX_PROXIMAL_STEPS):
                step, updated = self._minimize(problem, x, multipliers, augmentation)
                ray = problem.descent_ray(step)
                if ray is not None:
                    if feasible:
                        self.progress.record(self._objective(start), np.inf, None, augmentation)
                    direction = D * ray / np.linalg.norm(D * ray)
                    return _End(Status.UNBOUNDED, start, multipliers, 0 * S, direction)
                x = x + step + problem.glide(x + step, step)
                shift = (multipliers - updated) / augmentation
                row_error = problem.row_error(x, updated, shift)
                stationarity = problem.stationarity_error(x, updated)
                if stationarity <= max(tol, _INNER * row_error):
                    break
            multipliers, error = updated, float(np.maximum(row_error, stationarity))
            gap = F * abs(float(multipliers @ shift))
            status = self.progress.record(self._objective(D * x), error, gap, augmentation)
            least_error, idle = (error, 0) if error < least_error else (least_error, idle + 1)
            if row_error > tol and not feasible and problem.proves_infeasible(shift):
                status = Status.INFEASIBLE
            if status is None and (idle > _PATIENCE or augmentation > _LAST_AUGMENTATION):
                status = Status.STALLED
            if status is not None:
                return _End(status, D * x, multipliers * F / S, S * shift)
            shifts = [*shifts[-2:], shift]
            if row_error <= max(tol, self._rate * stationarity):
                # The proximal term, which grows with r, is what holds the method back.
                augmentation, shifts = augmentation / _RELIEF, []
            elif len(shifts) == 3:
                augmentation *= self._growth(shifts)

    def _growth(self, shifts: list[Array]) -> float:
        """Return the factor by which the last shifts miss the desired rate: the paper's (4.4)."""
        older, newer = np.linalg.norm(np.diff(shifts, axis=0), axis=1)
        observed = ratio(newer, older) if newer else 1.0
        return min(max(1.0, observed * (1 + 2 * self._rate) / self._rate), _MAX_GROWTH)

    def _minimize(
        self, problem: QuadraticProgram, x: Array, multipliers: Array, augmentation: float
    ) -> tuple[Array, Array]:
        """Return the step from x that minimises the augmented Lagrangian, and the next multipliers.

        `al` works on the step. On x itself it would leave a rounding error of r·|x| times the
        precision in the multipliers.
        """
        free, rows = np.full(len(x), np.inf), Intervals(problem.lower, problem.upper)
        gradient, values = problem.g + problem.H.matvec(x), problem.A.matvec(x)
        box, proximal = Intervals(-free, free), _PROXIMAL * augmentation
        moved = Subproblem(gradient, problem.H, problem.A, values, rows, box, proximal)
        found = self._newton.minimise_lagrangian(moved, multipliers, augmentation)
        self.progress.inner_iterations += found.iterations
        return found.step, found.multipliers
