"""The drivers that run a subsolver and choose ρ: DUST (thesis 7.2), steering, or none."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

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
    beta_v: float = 0.1
    theta: float = 0.25
    least_rho: float = 1e-12
    needs_saturation: bool = True


class Accuracy(NamedTuple):
    """When to stop."""

    gap: float  # relative to the best possible decrease
    shift: float = 0.0  # ω, added to J(0) in both ratios, which are 0/0 at a feasible point
    iterations: int = 10_000
    deadline: float = np.inf  # on time.perf_counter
    violation: float = np.inf  # the most that the step may leave, for rows that must hold
    shared_curvature: float = 0.0  # the share of the first ρB that is the rows' own, and so of H_0
    deepest_fall: float = 0.0  # the least share of the first ρ that may be left


@dataclass(slots=True)
class Outcome:
    """The last estimate, with its ρ and each change as (inner iteration, rule, new ρ)."""

    estimate: Estimate
    rho: float
    initial_violation: float
    iterations: int = 0
    changes: list[tuple[int, str, float]] = field(default_factory=list)


class PenaltyDriver:
    """Solves a sequence of subproblems with the solvers that `make_solver` returns."""

    def __init__(self, make_solver: Callable[[], Subsolver], rule: PenaltyRule) -> None:
        self.solver = make_solver()
        self._make_solver = make_solver
        self._feasibility_solver: Subsolver | None = None
        self._rule = rule

    def solve(
        self,
        problem: Subproblem,
        rho: float,
        warm: Estimate | None,
        accuracy: Accuracy,
        initial: float,
        fixed: bool = False,
    ) -> Outcome:
        """Advance until the gap closes, lowering ρ on the way unless `fixed`.

        `initial` is J(0), the violation of the zero step.
        """
        rule, solver = self._rule, self.solver
        solver.start(problem, rho, warm)
        estimate = solver.advance(accuracy.gap)
        outcome = Outcome(estimate, rho, initial)
        feasibility: _FeasibilityBound | None = None
        least = max(rule.least_rho, accuracy.deepest_fall * rho)
        reference = initial + accuracy.shift
        while True:
            outcome.estimate = estimate
            outcome.iterations += estimate.iterations
            gap = estimate.primal - estimate.dual
            solved = estimate.final or (
                gap <= accuracy.gap * (initial - estimate.dual) + problem.noise < np.inf
                and (estimate.violation <= accuracy.violation or _saturated(estimate))
            )
            if outcome.iterations >= accuracy.iterations or time.perf_counter() > accuracy.deadline:
                return outcome
            lower = False
            if rule.kind != "fixed" and not fixed and outcome.rho > least:
                r_phi_holds = gap <= (1 - rule.beta_phi) * (reference - estimate.dual) < np.inf
                decrease = reference - estimate.violation
                # The zero dual bounds the feasibility problem by 0, which usually settles (R_v).
                if (solved or (r_phi_holds and rule.kind == "dust")) and (
                    decrease < rule.beta_v * reference or estimate.violation > accuracy.violation
                ):
                    feasibility = feasibility or _FeasibilityBound(
                        self._second_solver(), problem, accuracy.shared_curvature * rho
                    )
                    lower = (not rule.needs_saturation or _saturated(estimate)) and (
                        estimate.violation > accuracy.violation
                        or not feasibility.exceeds(
                            reference - decrease / rule.beta_v, solved, accuracy
                        )
                    )
            if lower:
                outcome.rho = max(rule.theta * outcome.rho, least)
                outcome.changes.append((outcome.iterations, rule.kind, outcome.rho))
                solver.set_rho(outcome.rho)
            elif solved:
                return outcome
            estimate = solver.advance(accuracy.gap)

    def _second_solver(self) -> Subsolver:
        self._feasibility_solver = self._feasibility_solver or self._make_solver()
        return self._feasibility_solver


def _saturated(estimate: Estimate) -> bool:
    return bool(np.abs(estimate.multipliers).max(initial=0.0) >= _NEAR_CAP)


class _FeasibilityBound:
    """D(w; 0), a lower bound on the feasibility subproblem that is improved only on demand."""

    # A first-order solver is slow on this nearly linear problem, and a weak bound only lowers ρ.
    _PATIENCE = 200

    def __init__(self, solver: Subsolver, problem: Subproblem, rho: float) -> None:
        self._solver, self._rho = solver, rho
        self._problem = replace(problem, gradient=np.zeros(len(problem.gradient)))
        self._dual, self._primal = 0.0, np.inf
        self._iterations, self._final = 0, problem.proximal + rho == 0.0

    def exceeds(self, level: float, thorough: bool, accuracy: Accuracy) -> bool:
        """Try to prove D(w; 0) ≥ level, with one stretch of work unless `thorough`."""
        if level > self._problem.sets.distance(self._problem.offset):
            return False
        while self._dual < level <= self._primal and not self._final:
            if self._iterations == 0:
                self._solver.start(self._problem, self._rho, None)
            estimate = self._solver.advance(accuracy.gap)
            self._iterations += estimate.iterations
            self._dual = max(self._dual, estimate.dual)
            self._primal = min(self._primal, estimate.primal)
            self._final = estimate.final or self._iterations >= self._PATIENCE
            if not thorough or time.perf_counter() > accuracy.deadline:
                break
        return self._dual >= level
