"""The `irwa` and `adal` subsolvers of psqp."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from subsolvers.linalg import fill
from subsolvers.linalg.low_rank import Inverse
from subsolvers.linalg.matrices import Csr, LowRank
from subsolvers.linalg.packed import NO_VALUES
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.splitting.intervals import factored, irwa_rows, loop
from subsolvers.splitting.intervals.gap import Quality
from subsolvers.splitting.intervals.krylov import Krylov
from subsolvers.splitting.intervals.row_system import Budget
from subsolvers.splitting.intervals.state import Data, Iterate, set_units
from subsolvers.splitting.weighted_step import factor_budget
from subsolvers.subproblem import UNWATCHED, Estimate, Subproblem, Watch

# Compiled code returns after so many flops, or some milliseconds, to check the clock and Ctrl-C.
_FLOPS_PER_CALL = 2e7
# An iteration costs so many flops for each row, beside its factorisation.
_FLOPS_PER_ROW = 200
# With a preconditioner, an equation weighs at least so many units. W⁻¹ is then negligible beside
# AG⁻¹Aᵀ even on a fine grid, as the preconditioner assumes.
_EQUATION_WEIGHT = 1e14


class _IntervalSolver:
    """Solves subproblems whose sets are intervals, with any kind of Hessian and Jacobian.

    Args:
        factorize: Whether to factor matrices rather than use CG; None decides by the cost, and
            "rows" does so too but never factors with H. With a preconditioner nothing is factored.

    Attributes:
        budget: Counts the steps of CG, and may limit them.
    """

    name: str
    _system: factored.Factored | Krylov | None = None

    def __init__(self, factorize: bool | Literal["rows"] | None = None) -> None:
        self._factorize, self._factors = factorize, WeightedSystem()
        self._decided: dict[type, bool] = {}
        self._shape, self.budget = (0, 0), Budget()

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._problem = problem
        m, n = shape = problem.jacobian.shape
        if shape != self._shape:
            self._shape, self._at = shape, Iterate.of(m, n)
            reweighting = self.name == "irwa"
            self._rates = np.zeros(0 if reweighting else m + n)
            self._irwa = irwa_rows.Irwa.of(m, n) if reweighting else irwa_rows.Irwa.of(0, 0)
        at = self._at
        at.step.fill(0.0)
        if warm is None:
            at.multipliers.fill(0.0)
        else:
            at.multipliers[:m], at.multipliers[m:] = warm.multipliers, warm.bound_multipliers
        self._load(rho)

    def set_rho(self, rho: float) -> None:
        multipliers = self._at.multipliers
        multipliers *= rho / self._rho
        self._load(rho)

    def advance(self, gap: float, watch: Watch = UNWATCHED) -> Estimate:
        at, m, system = self._at, self._shape[0], self._system
        run: Callable[..., tuple[Quality, int]] = loop.run
        if isinstance(system, Krylov):
            self.budget.deadline = watch.deadline
        else:
            run = loop.run_compiled
        most = int(min(self._iterations_per_call, watch.iterations))
        quality, done = run(system, self._data, at, self._rates, self._irwa, watch, gap, most)
        primal, width, violation, *_, final = quality
        status = at.status[0]
        count, status["factorizations"] = int(status["factorizations"]), 0.0
        if not abs(primal) < np.inf:  # After an overflow, the zero step is all there is.
            initial = self._problem.sets.distance(self._problem.offset)
            at.step.fill(0.0)
            at.multipliers.fill(0.0)
            primal, width, violation = initial, np.inf, initial
        y = at.multipliers.copy()
        return Estimate(
            at.step.copy(), y[:m], y[m:], primal, primal - width, violation, done, final, count
        )

    def _load(self, rho: float) -> None:
        problem, self._rho, (m, n) = self._problem, rho, self._shape
        hessian, jacobian, proximal = problem.hessian, problem.jacobian, problem.proximal
        units, sizes = np.empty(m + n), np.empty(n)
        whole = self._factorize != "rows"
        if whole and isinstance(hessian, LowRank | Csr) and self._may_factor(hessian):
            self._factors.load(hessian, jacobian, rho, proximal)
            model, storage = self._factors.model, self._factors.storage
            self._system = factored.Factored(model, storage, np.empty(m + n))
            factored.measure(model, units, sizes)
            self._iterations_per_call = 1 + _FLOPS_PER_CALL // (
                self._factors.cost + _FLOPS_PER_ROW * (m + n)
            )
        else:
            if not (isinstance(self._system, Krylov) and self._system.serves(problem)):
                # Without H the factor may be cheap, and then it preconditions the rows.
                cheap = self._may_factor(LowRank.of_diagonal(sizes))
                self._system = Krylov(problem, self._factors if cheap else None, self.budget)
            self._system.load(rho, proximal, units, sizes)
            self._iterations_per_call = 1
        if isinstance(hessian, LowRank):
            diagonal = rho * hessian.diagonal + proximal
            convex, inverse = True, Inverse.of(diagonal, hessian.factors, hessian.signs, rho)
        else:
            convex, inverse = rho == 0, Inverse.of(sizes, NO_VALUES, NO_VALUES, 0.0)
        self._data = Data(
            rho * problem.gradient,
            np.concatenate((problem.sets.lower - problem.offset, problem.domain.lower)),
            np.concatenate((problem.sets.upper - problem.offset, problem.domain.upper)),
            units,
            sizes,
            inverse,
            bool(convex),
            float(problem.noise),
            0.0 if problem.preconditioner is None else _EQUATION_WEIGHT,
        )
        set_units(self._data, self._at)
        status = self._at.status[0]
        status["last_shift"] = status["shift"] or status["last_shift"] / 5
        status["shift"] = status["iterations"] = status["idle"] = 0.0
        status["best_gap"] = status["gap"] = status["earlier_gap"] = np.inf
        status["stale"] = 1.0

    def _may_factor(self, hessian: LowRank | Csr) -> bool:
        """Decide once for each kind of Hessian, since the patterns hardly change."""
        jacobian = self._problem.jacobian
        if not isinstance(jacobian, Csr) or self._problem.preconditioner is not None:
            return False
        if isinstance(self._factorize, bool):
            return self._factorize
        if type(hessian) not in self._decided:
            budget = factor_budget(hessian, jacobian)
            self._decided[type(hessian)] = fill.may_factor(hessian, jacobian, budget)
        return self._decided[type(hessian)]


class IntervalIrwa(_IntervalSolver):
    """Iterative reweighting, as `irwa_rows` describes it."""

    name = "irwa"


class IntervalAdal(_IntervalSolver):
    """Alternating directions, as `adal_rows` describes them."""

    name = "adal"
