"""The `al` subsolver: an augmented Lagrangian method with Newton steps on a factorisation."""

import math

import numpy as np

from subsolvers.al import loop
from subsolvers.al.loop import Task, Workspace
from subsolvers.compiled import clock
from subsolvers.linalg.fill import Forecast
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.packed import NO_VALUES
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.subproblem import UNWATCHED, Estimate, Subproblem, Watch

# Compiled code returns after so many flops, or about a millisecond, to check the clock and Ctrl-C.
_WORK_PER_CALL = 3e6
_COLD = Estimate(NO_VALUES, NO_VALUES, NO_VALUES, math.inf, -math.inf, math.inf)


class AugmentedLagrangian:
    """Solves a subproblem with intervals and explicit matrices.

    An indefinite sparse Hessian gets the diagonal shift that makes it definite on the active rows
    and the step a descent direction. Near a regular solution it needs none. The values of an
    estimate include the shift, and its dual is then only a local bound.
    """

    name = "al"
    _task: Task
    _work: Workspace
    _request: int
    _n: int

    def __init__(self) -> None:
        self._system, self._size, self._rho = WeightedSystem(), -1, math.nan
        self._problem: Subproblem | None = None

    def foresee(self, problem: Subproblem) -> Forecast:
        """Return the cost of one factorisation. The ordering that this takes is kept."""
        return self._system.foresee(*_matrices(problem))

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        last = self._problem
        self._latest = warm or _COLD
        # A second-order correction changes only the offset, and keeps the factor. So does a second
        # solve of the same subproblem, unless it has to follow the central path further.
        corrects = (
            last is not None
            and (problem.offset is not last.offset or not self._work.state[0]["on_path"])
            and problem.gradient is last.gradient
            and problem.hessian is last.hessian
            and problem.jacobian is last.jacobian
            and (problem.proximal, rho) == (last.proximal, self._rho)
        )
        # The multipliers of a problem with an objective are no guess for one without.
        ratio = 1.0 if warm and rho else 0.0
        self._set(problem, rho, loop.CORRECT if corrects else loop.SOLVE, ratio)

    def set_rho(self, rho: float) -> None:
        assert self._problem is not None
        if self._latest is _COLD:
            self._set(self._problem, rho, loop.SOLVE, 0.0)
        else:
            self._set(self._problem, rho, loop.LOWER_RHO, self._ratio * rho / self._rho)

    def advance(self, gap: float, watch: Watch = UNWATCHED) -> Estimate:
        """Go on to an iterate that the driver must see, or to the deadline."""
        system, out = self._system, np.empty(self._size + self._n)
        attempts, steps, factorizations = 1 + int(_WORK_PER_CALL / (system.cost + 1.0)), 0, 0
        while True:
            late = clock() > watch.deadline
            if attempts == 1 and not late:
                system.check_time()
            primal, dual, violation, taken, final, made, shifted, unfinished = loop.advance(
                system.storage,
                self._task,
                self._work,
                self._request,
                gap,
                watch,
                0 if late else attempts,
                out,
            )
            self._request, steps, factorizations = loop.RESUME, steps + taken, factorizations + made
            if late or not unfinished:
                break
        d, eta, z = out[: self._n], out[self._n : self._size], out[self._size :]
        self._latest = Estimate(
            d, eta, z, primal, dual, violation, steps or 1, final, factorizations, shifted
        )
        self._ratio = 1.0
        return self._latest

    def minimise_lagrangian(self, problem: Subproblem, y: Array, sigma: float) -> Estimate:
        """Minimise the augmented Lagrangian of hard rows, for their multipliers y and a weight σ.

        H must be semidefinite. The estimate has only the minimiser and the next multipliers.
        """
        z = np.zeros(len(problem.gradient))
        self._latest = Estimate(z, y, z, math.inf, -math.inf, math.inf)
        self._set(problem, 1.0, loop.MINIMISE, 1.0, sigma)
        return self.advance(0.0)

    def _set(
        self, problem: Subproblem, rho: float, request: int, ratio: float, sigma: float = 0.0
    ) -> None:
        system, sets, box, first = self._system, problem.sets, problem.domain, self._latest
        self._problem, self._rho, self._request, self._ratio = problem, rho, request, ratio
        hard = request == loop.MINIMISE
        if request != loop.CORRECT:
            system.deadline = problem.deadline
            system.load(*_matrices(problem), rho, problem.proximal, indefinite=not hard)
        self._n = len(problem.gradient)
        if self._size != self._n + len(problem.offset):
            self._size = self._n + len(problem.offset)
            self._work = Workspace.of(self._size)
        self._task = Task(
            system.model,
            problem.gradient,
            problem.offset,
            (sets.lower, sets.upper, box.lower, box.upper),
            math.inf if hard else 1.0,
            float(problem.noise),
            first.step,
            first.multipliers,
            first.bound_multipliers,
            float(ratio),
            float(sigma),
        )


def _matrices(problem: Subproblem) -> tuple[LowRank | Csr, Csr]:
    hessian, jacobian = problem.hessian, problem.jacobian
    if not (type(jacobian) is Csr and (type(hessian) is LowRank or type(hessian) is Csr)):
        raise TypeError("subsolver 'al' needs matrices; for operators use 'irwa' or 'adal'")
    return hessian, jacobian
