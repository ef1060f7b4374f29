"""The drivers that run a subsolver and choose ρ: DUST (thesis 7.2), steering, or none."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from subsolvers.linalg.packed import largest
from subsolvers.subproblem import Estimate, Subproblem, Subsolver

# Where every multiplier is well inside its cap the penalty is exact, and a lower ρ cannot help.
_NEAR_CAP = 0.5


@dataclass(frozen=True)
class PenaltyRule:
    """When ρ falls: by θ_ρ each time that (R_φ) holds with β_φ and (R_v) fails with β_v.

    `kind` is "dust" to test that at every inner iterate, "steering" to test it between whole
    solves, or "fixed".
    """

    kind: str = "dust"
    beta_phi: float = 0.7
    beta_v: float = 0.05
    theta: float = 0.5
    least_rho: float = 1e-12


@dataclass(slots=True)
class Demand:
    """What is asked of one solve."""

    gap: float  # the duality gap at which to stop, relative to the best possible decrease
    shift: float = 0.0  # ω, added to J(0) in both ratios, which are 0/0 at a feasible point
    deadline: float = np.inf  # on time.perf_counter
    violation: float = np.inf  # the most that the step may leave, for rows that must hold
    deepest_fall: float = 0.0  # the least share of the first ρ that may be left
    advances: int = 2000  # calls of the solver; a call on a small problem does many iterations


class Outcome(NamedTuple):
    """The last estimate, with its ρ and each change as (inner iteration, rule, new ρ)."""

    estimate: Estimate
    rho: float
    iterations: int
    changes: list[tuple[int, str, float]]
    factorizations: int
    trace: list[tuple[int, float, float, float, float]]  # (inner iteration, gap, r_φ, r_v, ρ)


class PenaltyDriver:
    """Solves a sequence of subproblems with the solvers that `make_solver` returns."""

    def __init__(
        self, make_solver: Callable[[], Subsolver], rule: PenaltyRule, record: bool = False
    ) -> None:
        self.solver, self._rule, self._record = make_solver(), rule, record
        self._feasibility = _FeasibilityBound(make_solver)

    def solve(
        self,
        problem: Subproblem,
        rho: float,
        warm: Estimate | None,
        demand: Demand,
        initial: float,
        fixed: bool = False,
    ) -> Outcome:
        """Advance until the gap closes, lowering ρ on the way unless `fixed`.

        `initial` is J(0), the violation of the zero step.
        """
        rule, solver, reference = self._rule, self.solver, initial + demand.shift
        least = max(rule.least_rho, demand.deepest_fall * rho)
        fixed = fixed or rule.kind == "fixed"
        solver.start(problem, rho, warm)
        self._feasibility.reset(problem, initial)
        iterations, factorizations, changes, trace = 0, 0, [], []
        for left in range(demand.advances, 0, -1):
            estimate = solver.advance(demand.gap)
            iterations += estimate.iterations
            factorizations += estimate.factorizations
            gap = estimate.primal - estimate.dual
            if self._record:
                ratios = _ratios(estimate, initial, reference, self._feasibility.dual)
                trace.append((iterations, *ratios, rho))
            too_violated = estimate.violation > demand.violation
            solved = estimate.final or (
                gap <= demand.gap * (initial - estimate.dual) + problem.noise < np.inf
                and (not too_violated or _saturated(estimate))
            )
            r_phi = gap <= (1 - rule.beta_phi) * (reference - estimate.dual) < np.inf
            # (R_v) asks for D(w; 0) ≥ level. The zero dual gives 0, which usually settles it.
            level = reference - (reference - estimate.violation) / rule.beta_v
            if left == 1 or time.perf_counter() > demand.deadline:
                break
            idle = solver if estimate.final else None  # A finished solver can serve for both.
            if (
                (level > 0.0 or too_violated)
                and not (fixed or rho <= least)
                and (solved or (r_phi and rule.kind == "dust"))
                and _saturated(estimate)
                and (too_violated or not self._feasibility.reaches(level, solved, demand, idle))
            ):
                if self._feasibility.borrowed:
                    self._feasibility.borrowed = False
                    solver.start(problem, rho, estimate)
                rho = max(rule.theta * rho, least)
                changes.append((iterations, rule.kind, rho))
                solver.set_rho(rho)
            elif solved:
                break
        factorizations += self._feasibility.factorizations
        return Outcome(estimate, rho, iterations, changes, factorizations, trace)


def _ratios(
    estimate: Estimate, initial: float, reference: float, least_violation: float
) -> tuple[float, float, float]:
    """Return the relative gap, r_φ and r_v. A ratio is NaN where it has no positive divisor."""

    def ratio(part: float, whole: float) -> float:
        return float(part / whole) if 0.0 < whole < np.inf else np.nan

    return (
        ratio(estimate.primal - estimate.dual, initial - estimate.dual),
        ratio(reference - estimate.primal, reference - estimate.dual),
        ratio(reference - estimate.violation, reference - least_violation),
    )


def _saturated(estimate: Estimate) -> bool:
    return largest(estimate.multipliers) >= _NEAR_CAP


class _FeasibilityBound:
    """D(w; 0), a lower bound on the feasibility subproblem that is improved only on demand."""

    # A first-order solver is slow on this nearly linear problem, and a weak bound only lowers ρ.
    _PATIENCE = 200

    def __init__(self, make_solver: Callable[[], Subsolver]) -> None:
        self._make_solver = make_solver
        self._own: Any = None

    def reset(self, problem: Subproblem, initial: float) -> None:
        self._problem, self.dual, self._primal = problem, 0.0, initial
        self.factorizations = 0
        self._iterations, self._final, self.borrowed = 0, problem.proximal == 0.0, False

    def reaches(self, level: float, thorough: bool, demand: Demand, idle: Subsolver | None) -> bool:
        """Try to prove D(w; 0) ≥ level, with one stretch of work unless `thorough`.

        An `idle` solver is borrowed for that, which saves a second factor and its analysis.
        """
        while self.dual < level <= self._primal and not self._final:
            if self._iterations == 0:
                if idle is None:
                    self._own = self._own or self._make_solver()
                self._solver, self.borrowed = idle or self._own, idle is not None
                self._solver.start(self._problem, 0.0, None)
            estimate = self._solver.advance(demand.gap)
            self._iterations += estimate.iterations
            self.factorizations += estimate.factorizations
            self.dual = max(self.dual, estimate.dual)
            self._primal = min(self._primal, estimate.primal)
            self._final = estimate.final or self._iterations >= self._PATIENCE
            if not thorough or time.perf_counter() > demand.deadline:
                break
        self._final |= self.borrowed
        return self.dual >= level
