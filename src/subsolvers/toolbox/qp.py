"""Convex quadratic programs by the augmented Lagrangian method of Chiche and Gilbert (2016)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subsolvers.al import newton
from subsolvers.al.elastic import Memory, elastic_form
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.sets.basic import Intervals
from subsolvers.splitting.duality_gap import Certificate
from subsolvers.splitting.stacked import Stacked
from subsolvers.toolbox import inputs
from subsolvers.toolbox.explicit import with_matrices
from subsolvers.toolbox.penalty import read_problem
from subsolvers.toolbox.rays import descent_ray
from subsolvers.toolbox.result import Progress, Result, Status, ratio

_FIRST_AUGMENTATION = 10.0  # over the weight at which an average row is as stiff as H
_MAX_GROWTH = 100.0  # of r in one update, since a ratio of two rounding errors can be anything
_PROXIMAL = 1e-9  # makes a singular H definite; relative to the stiffness of the first rows
# Where x = 0 is the solution, this share of the gradient's own step sets the scale of the rows.
_LEAST_REACH = 1e-4
_MAX_NEWTON_STEPS, _MAX_PROXIMAL_STEPS = 200, 20
_LAST_AUGMENTATION = 1e15  # in the same units; H is then lost in the rounding of rAᵀA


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
    problem has no lower bound, the status is `UNBOUNDED`, and `direction` d has gᵀd < 0, Hd = 0
    and Ad within the recession cone of the limits.

    Args:
        g: Shape (n,).
        H, A: Shapes (n, n) and (m, n), in the forms of `solve_penalty`. Bounds on x are rows of A.
        lower, upper: Shape (m,) or scalars; None or ±inf means no limit.
        tol: On the relative residuals of the rows and of stationarity.
        rate: The desired factor by which the error in the shift falls in each iteration. The
            augmentation parameter grows by the paper's rule (4.4) until it is met.
    """
    progress = Progress(tol, max_iterations, time_limit)
    if inputs.positive("rate", rate) >= 1:
        raise ValueError(f"rate must be below 1, but is {rate!r}")
    jacobian = inputs.with_transpose("A", A)
    limits = Intervals(*inputs.limits("", lower, upper, jacobian.shape[0]))
    stacked = Stacked(with_matrices(read_problem(g, H, jacobian, 0.0, limits, None)), 1.0)
    lagrangian = _Lagrangian(stacked, limits, progress)
    augmentation = lagrangian.first_augmentation
    x, multipliers = np.zeros(stacked.n), np.zeros(stacked.m)
    shifts: list[Array] = []
    while True:
        x, updated, ray = lagrangian.minimize(x, multipliers, augmentation)
        shift, multipliers = (multipliers - updated) / augmentation, updated
        shifts = [*shifts[-2:], shift]
        feasible, closest = _errors(stacked, x, multipliers, shift)
        objective = float(x @ (stacked.linear + 0.5 * stacked.curve(x)))
        gap = abs(float(multipliers @ shift)) if feasible <= closest and ray is None else None
        status = progress.record(objective, min(feasible, closest), gap, augmentation)
        if ray is not None:
            return progress.result(Status.UNBOUNDED, x, direction=ray)
        if status is Status.CONVERGED and feasible > tol:
            status = Status.INFEASIBLE
        if status is None and augmentation > lagrangian.last_augmentation:
            status = Status.STALLED
        if status is not None:
            shift = np.zeros(stacked.m) if status is Status.CONVERGED else shift
            return progress.result(status, x, multipliers=multipliers, shift=shift)
        if len(shifts) == 3:
            older, newer = np.linalg.norm(np.diff(shifts, axis=0), axis=1)
            observed = ratio(newer, older) if newer else 1.0
            augmentation *= min(max(1.0, observed * (1 + 2 * rate) / rate), _MAX_GROWTH)


def _errors(stacked: Stacked, x: Array, multipliers: Array, shift: Array) -> tuple[float, float]:
    """Return the relative errors of x as a solution, and as one of the closest feasible problem."""
    jacobian, rows, curved = stacked.problem.jacobian, stacked.rows(x), stacked.curve(x)
    assert isinstance(jacobian, Csr)
    absolute = jacobian.with_data(np.abs(jacobian.data))

    def largest(*vectors: Array) -> float:
        return max(float(np.abs(vector).max(initial=0.0)) for vector in vectors)

    force = largest(stacked.linear, curved, absolute.rmatvec(np.abs(multipliers)))
    # With no objective the multipliers vanish, and any feasible point is a solution.
    slope = stacked.linear + curved + jacobian.rmatvec(multipliers)
    stationarity = ratio(largest(slope), force) if largest(stacked.linear, curved) else 0.0
    reach = largest(x) + _LEAST_REACH * largest(stacked.linear) / stacked.natural_weight(x)
    missed = stacked.sets.project(rows) - rows
    feasible = ratio(
        largest(shift / np.sqrt(stacked.scales), missed / np.sqrt(stacked.scales)), reach
    )
    if not shift.any():
        return max(feasible, stationarity), np.inf
    shortest = ratio(largest(jacobian.rmatvec(shift)), largest(absolute.rmatvec(np.abs(shift))))
    attained = ratio(largest(missed - shift), largest(shift))
    return max(feasible, stationarity), max(shortest, attained, stationarity)


class _Lagrangian:
    """Minimises the augmented Lagrangian with the Newton kernel of the `al` subsolver."""

    def __init__(self, stacked: Stacked, limits: Intervals, progress: Progress) -> None:
        problem, self._stacked, self._progress = stacked.problem, stacked, progress
        assert isinstance(problem.hessian, LowRank | Csr) and isinstance(problem.jacobian, Csr)
        stiffness = stacked.natural_weight(np.zeros(stacked.n))
        mean_square = float(stacked.scales.mean()) if stacked.m else 1.0
        self.first_augmentation = _FIRST_AUGMENTATION * stiffness / mean_square
        stiffest = max(stiffness, float(stacked.diagonal.max()))
        self.last_augmentation = _LAST_AUGMENTATION * stiffest / mean_square
        certificate = Certificate()
        certificate.load(stacked, np.inf)
        self._definite = certificate.definite
        self._system = WeightedSystem()
        proximal = 0.0 if self._definite else _PROXIMAL * stiffness
        self._system.load(problem.hessian, problem.jacobian, 1.0, proximal)
        free = np.full(stacked.n, np.inf)
        sides = limits.lower, limits.upper, -free, free
        model = self._system.model
        self._memory = Memory.of(stacked.m + stacked.n)
        form = self._memory.form
        self._qp = elastic_form(model, problem.gradient, problem.offset, sides, np.inf, 0.0, form)

    def minimize(
        self, x: Array, multipliers: Array, augmentation: float
    ) -> tuple[Array, Array, Array | None]:
        """Return the minimiser with the next multipliers, or else a ray of unboundedness."""
        stacked, qp, memory = self._stacked, self._qp, self._memory
        sigma = np.full(stacked.m + stacked.n, augmentation)
        for _ in range(_MAX_PROXIMAL_STEPS):
            centre, x, updated = x, x.copy(), np.append(multipliers, np.zeros(stacked.n))
            proximal = qp.model.shift
            qp.gradient[:] = stacked.linear - proximal * centre
            solved = newton.update_multipliers(
                qp, self._system.storage, memory, sigma, x, updated, _MAX_NEWTON_STEPS
            )
            self._progress.inner_iterations = int(memory.notes["steps"])
            ray = None if self._definite else descent_ray(stacked, x - centre, True)
            if ray is not None:
                return centre, multipliers, ray
            pull = proximal * (x - centre)
            wanted = 1e-3 * self._progress.tol * np.abs(stacked.linear).max()
            if not solved or np.abs(pull).max() <= wanted:
                break
        return x, updated[: stacked.m], None
