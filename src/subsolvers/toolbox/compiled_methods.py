"""Fits psqp's four compiled subsolvers to convex problems with intervals, whatever their H."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from subsolvers.al.solver import AugmentedLagrangian
from subsolvers.coordinate_descent import CoordinateDescent
from subsolvers.linalg.matrices import Csr, LowRank
from subsolvers.sets.basic import Intervals
from subsolvers.splitting.duality_gap import Certificate
from subsolvers.splitting.intervals.solver import IntervalAdal, IntervalIrwa
from subsolvers.splitting.stacked import Stacked
from subsolvers.subproblem import UNWATCHED, Estimate, Subproblem, Subsolver, Watch
from subsolvers.toolbox import inputs

_LARGEST_DECOMPOSED = 5000  # order of a Hessian whose eigenvectors `cd` may compute
_QUICKLY_DECOMPOSED = 500
# The proximal term of a singular H, over the problem's natural stiffness. Sweeps need it large.
_PROXIMAL = {"cd": 0.1, "al": 1e-6, "irwa": 1e-3, "adal": 1e-3}
# Calls without a smaller gap, after which an estimate is final.
_PATIENCE = {"cd": 2000, "al": 10, "irwa": 100, "adal": 150}
_SOLVERS: dict[str, Callable[[], Subsolver]] = {
    "cd": CoordinateDescent,
    "al": AugmentedLagrangian,
    "irwa": partial(IntervalIrwa, factorize=True),
    "adal": partial(IntervalAdal, factorize=True),
}
_INNER_GAP = 1e-3  # share of a proximal step's decrease that may be left when the next one starts


def _with_matrices(problem: Subproblem) -> Subproblem:
    """Return the problem with its operators formed."""
    hessian = problem.hessian
    if not isinstance(hessian, LowRank):
        hessian = inputs.explicit("H", hessian)
    return replace(problem, hessian=hessian, jacobian=inputs.explicit("A", problem.jacobian))


class CompiledMethod:
    """Runs `cd`, `al`, `irwa` or `adal`, by proximal steps if H is singular, and proves the gap.

    Attributes:
        step_norm, residual: The last changes of x and of the multipliers.
    """

    cg_steps = 0

    def __init__(self, name: str) -> None:
        self.name, self._solver, self._certificate = name, _SOLVERS[name](), Certificate()
        # Each linear solve of IRWA and ADAL gets a record in the history.
        self._watch = Watch(iterations=1.0) if name in ("irwa", "adal") else UNWATCHED

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        problem = _with_matrices(problem)
        self._stacked = stacked = Stacked(problem, rho)
        self._certificate.load(stacked, _PATIENCE[self.name])
        self._x, self._multipliers = stacked.warm_start(warm)
        self._centre_value = stacked.value(self._x)
        # `al` scales its weights by the diagonal part, which should show a flat direction.
        flat = not self._certificate.definite and stacked.n <= _QUICKLY_DECOMPOSED
        if isinstance(problem.hessian, Csr) and (self.name == "cd" or flat):
            problem = replace(problem, hessian=_decomposed(problem.hessian))
        if not self._certificate.definite:
            proximal = _PROXIMAL[self.name] * stacked.natural_weight(self._x)
            problem = replace(problem, proximal=proximal)
        self._problem = problem
        self._centre_at(self._x, warm)

    def advance(self, gap: float) -> Estimate:
        stacked, sets = self._stacked, self._stacked.sets
        assert isinstance(sets, Intervals)
        regularised = self._problem.proximal > 0
        # The inner gap is relative to the decrease from 0, which says little of a proximal step.
        inner = self._solver.advance(gap * 1e-6 if regularised else gap, self._watch)
        x = inner.step
        multipliers = np.append(inner.multipliers, inner.bound_multipliers)[: sets.size]
        anchors = np.where(multipliers > 0, sets.upper, np.where(multipliers < 0, sets.lower, 0.0))
        self.step_norm = float(np.linalg.norm(x - self._x))
        self.residual = float(np.abs(multipliers - self._multipliers).max(initial=0.0))
        self._x, self._multipliers = x, multipliers
        decrease = self._centre_value - inner.dual
        if regularised and (inner.final or inner.primal - inner.dual <= _INNER_GAP * decrease):
            self._centre_at(x, inner)
        estimate = self._certificate.estimate(
            x, stacked.rows(x), stacked.curve(x), multipliers, anchors, gap
        )
        return replace(estimate, iterations=inner.iterations)

    def _centre_at(self, centre: np.ndarray, warm: Estimate | None) -> None:
        stacked, proximal = self._stacked, self._problem.proximal
        self._centre_value = stacked.value(centre) - 0.5 * proximal * float(centre @ centre)
        gradient = self._problem.gradient - proximal / stacked.rho * centre
        self._solver.start(replace(self._problem, gradient=gradient), stacked.rho, warm)


def _decomposed(hessian: Csr) -> LowRank:
    """Write H as its least eigenvalue times I, plus the rest."""
    n = hessian.columns
    if n > _LARGEST_DECOMPOSED:
        raise ValueError(
            f"method 'cd' needs H as a diagonal matrix or a LowRank at n = {n}; use another method"
        )
    values, vectors = np.linalg.eigh(hessian.to_scipy().toarray())
    least = max(values[0], 0.0)
    kept = values - least > n * np.finfo(float).eps * values[-1]
    factors = np.ascontiguousarray((vectors[:, kept] * np.sqrt(values[kept] - least)).T)
    return LowRank(np.full(n, least), factors, np.ones(len(factors)))
