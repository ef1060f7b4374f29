"""The drivers that run a subsolver and choose ρ: DUST (thesis 7.2), steering, or none."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from subsolvers.compiled import clock
from subsolvers.linalg.packed import largest
from subsolvers.subproblem import (
    NEAR_CAP,
    Estimate,
    Subproblem,
    Subsolver,
    Watch,
    is_solved,
    needs_driver,
)

# The feasibility subproblem usually stops well before this gap, once its level is decided.
_FEASIBILITY_GAP = 1e-3
# First-order solvers are slow on that nearly linear problem, and a weak bound only lowers ρ.
_MAX_FEASIBILITY_ITERATIONS = 200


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
    deadline: float = math.inf  # on compiled.clock
    violation: float = math.inf  # the most that the step may leave, for rows that must hold
    deepest_fall: float = 0.0  # the least share of the first ρ that may be left
    iterations: int = 20_000  # the most; only sweeps are cheap enough to come near it


class Outcome(NamedTuple):
    """The last estimate, with its ρ and each change as (inner iteration, rule, new ρ).

    The counts include the work on the feasibility subproblem.
    """

    estimate: Estimate
    rho: float
    iterations: int
    changes: list[tuple[int, str, float]]
    factorizations: int
    trace: list[tuple[int, float, float, float, float]]  # (inner iteration, gap, r_φ, r_v, ρ)


class PenaltyDriver:
    """Solves a sequence of subproblems with the solvers that `make_solver` returns.

    With `record`, an outcome's trace holds every iterate. That changes none of them.

    Attributes:
        stops_early: Whether the rule is DUST, which acts on a subproblem before it is solved. The
            feasibility subproblem then gets at most as many iterations as the subproblem has had,
            as in the thesis, where the two take turns.
    """

    def __init__(
        self, make_solver: Callable[[], Subsolver], rule: PenaltyRule, record: bool = False
    ) -> None:
        self.solver, self._rule, self._record = make_solver(), rule, record
        self._feasibility = _FeasibilityBound(make_solver)
        self.stops_early = rule.kind == "dust"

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
        rule, solver, bound = self._rule, self.solver, self._feasibility
        reference = initial + demand.shift
        fixed = fixed or rule.kind == "fixed"
        least = rho if fixed else max(rule.least_rho, demand.deepest_fall * rho)
        slack = 1 - rule.beta_phi if rule.kind == "dust" else 0.0
        solver.start(problem, rho, warm)
        bound.reset(problem, initial)
        done, factorizations, changes, trace = 0, 0, [], []
        while True:
            # (R_v) holds up to this violation. The zero dual gives a bound of 0 at no cost.
            enough = min(reference - rule.beta_v * (reference - bound.dual), demand.violation)
            watch = Watch(
                reference,
                slack,
                enough if rho > least else math.inf,
                demand.violation,
                math.nan,
                1.0 if self._record else float(demand.iterations - done),
                demand.deadline,
            )
            estimate = solver.advance(demand.gap, watch)
            done += estimate.iterations
            factorizations += estimate.factorizations
            if self._record:
                ratios = _ratios(estimate, initial, reference, bound.dual)
                trace.append((done + bound.iterations, *ratios, rho))
            gap, violation = estimate.primal - estimate.dual, estimate.violation
            if estimate.final and violation <= watch.enough and problem.preconditioner is None:
                break  # Nothing is left to do, and (R_v) holds.
            if done >= demand.iterations or clock() > demand.deadline:
                break
            size = largest(estimate.multipliers)
            target = demand.gap * (initial - estimate.dual) + problem.noise
            solved = estimate.final or is_solved(watch, target, gap, violation, size)
            if solved:
                doubtful = violation > watch.enough and size >= NEAR_CAP
            else:
                doubtful = needs_driver(watch, estimate.primal, gap, violation, size)
            level = reference - (reference - violation) / rule.beta_v  # (R_v) needs D(w; 0) ≥ this
            idle = solver if estimate.final else None  # A finished solver can serve for both.
            budget = done if self.stops_early else math.inf
            # A preconditioner assumes that all rows are active, which a multiplier at its cap ends.
            overloaded = problem.preconditioner is not None and size >= 1.0 and rho > least
            if overloaded or (
                doubtful
                and (
                    violation > demand.violation
                    or not bound.reaches(level, demand, idle, estimate, budget)
                )
            ):
                if bound.borrowed:
                    bound.borrowed = False
                    solver.start(problem, rho, estimate)
                rho = max(rule.theta * rho, least)
                changes.append((done + bound.iterations, rule.kind, rho))
                solver.set_rho(rho)
            elif solved:
                break
        iterations, factorizations = done + bound.iterations, factorizations + bound.factorizations
        return Outcome(estimate, rho, iterations, changes, factorizations, trace)


def _ratios(
    estimate: Estimate, initial: float, reference: float, least_violation: float
) -> tuple[float, float, float]:
    """Return the relative gap, r_φ and r_v. A ratio is NaN where it has no positive divisor."""

    def ratio(part: float, whole: float) -> float:
        return float(part / whole) if 0.0 < whole < math.inf else math.nan

    return (
        ratio(estimate.primal - estimate.dual, initial - estimate.dual),
        ratio(reference - estimate.primal, reference - estimate.dual),
        ratio(reference - estimate.violation, reference - least_violation),
    )


class _FeasibilityBound:
    """D(w; 0), a lower bound on the feasibility subproblem that is improved only on demand."""

    def __init__(self, make_solver: Callable[[], Subsolver]) -> None:
        self._make_solver = make_solver

    @cached_property
    def _own(self) -> Subsolver:
        return self._make_solver()

    def reset(self, problem: Subproblem, initial: float) -> None:
        self._problem, self.dual, self._primal = problem, 0.0, initial
        self.iterations = self.factorizations = 0
        self._final, self.borrowed = problem.proximal == 0.0, False

    def reaches(
        self, level: float, demand: Demand, idle: Subsolver | None, warm: Estimate, budget: float
    ) -> bool:
        """Work until D(w; 0) ≥ level is proved or refuted, or `budget` iterations are spent in all.

        An `idle` solver is borrowed for that, which saves a second factor and its analysis. The
        solver gets `warm`, whose multipliers tell a first-order method which rows stay violated.
        """
        budget = min(budget, _MAX_FEASIBILITY_ITERATIONS)
        while self.dual < level <= self._primal and self.iterations < budget and not self._final:
            if self.iterations == 0:
                self.borrowed = idle is not None
                self._solver: Subsolver = idle or self._own
                self._solver.start(self._problem, 0.0, warm)
            left = float(budget - self.iterations)
            watch = Watch(level=level, iterations=left, deadline=demand.deadline)
            estimate = self._solver.advance(min(demand.gap, _FEASIBILITY_GAP), watch)
            self.iterations += estimate.iterations
            self.factorizations += estimate.factorizations
            self.dual = max(self.dual, estimate.dual)
            self._primal = min(self._primal, estimate.primal)
            self._final = estimate.final or clock() > demand.deadline
        self._final |= self.borrowed
        return self.dual >= level
