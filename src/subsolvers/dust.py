"""The driver that runs a subsolver, and lowers ρ on the way as a penalty rule says."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from subsolvers.compiled import clock
from subsolvers.linalg.packed import largest
from subsolvers.penalty_rules import LEAST_RHO, InnerState, Parameters, PenaltyRule
from subsolvers.subproblem import NEAR_CAP, Estimate, Subproblem, Subsolver, Watch, is_solved

# The feasibility subproblem usually stops well before this gap, once its level is decided.
_FEASIBILITY_GAP = 1e-3
# First-order solvers are slow on that nearly linear problem, and a weak bound only lowers ρ.
_MAX_FEASIBILITY_ITERATIONS = 200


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
    """

    def __init__(
        self,
        make_solver: Callable[[], Subsolver],
        rule: PenaltyRule,
        parameters: Parameters,
        record: bool = False,
    ) -> None:
        self.solver, self.rule = make_solver(), rule
        self._parameters, self._record = parameters, record
        self._at: tuple[Subproblem | None, float] = None, 0.0  # what the solver is working on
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

        `initial` is J(0), the violation of the zero step. A second call with the same subproblem
        and rho goes on from where the first has stopped, unless the solver had finished.
        """
        rule, solver, bound = self.rule, self.solver, self._feasibility
        beta_phi, beta_v, theta = self._parameters
        reference = initial + demand.shift
        least = rho if fixed else max(LEAST_RHO, demand.deepest_fall * rho)
        slack = 1 - beta_phi if rule.stops_early else 0.0
        stepwise = self._record or (rule.every_iterate and not fixed)
        # A preconditioner assumes that all rows are active, which a multiplier at its cap ends.
        guarded = problem.preconditioner is not None and not rule.exclusive
        if not (self._at[1] == rho and _is_same(self._at[0], problem)):
            solver.start(problem, rho, warm)
        bound.reset(problem, initial)
        done, factorizations, changes, trace = 0, 0, [], []
        while True:
            # (R_v) holds up to this violation. The zero dual gives a bound of 0 at no cost.
            enough = min(reference - beta_v * (reference - bound.dual), demand.violation)
            watch = Watch(
                reference,
                slack,
                enough if rho > least else math.inf,
                demand.violation,
                math.nan,
                1.0 if stepwise else float(demand.iterations - done),
                demand.deadline,
            )
            estimate = solver.advance(demand.gap, watch)
            done += estimate.iterations
            factorizations += estimate.factorizations
            gap, violation = estimate.primal - estimate.dual, estimate.violation
            if estimate.final and violation <= watch.enough and not (stepwise or guarded):
                break  # Nothing is left to do, and (R_v) holds.
            size = largest(estimate.multipliers)
            target = demand.gap * (initial - estimate.dual) + problem.noise
            solved = estimate.final or is_solved(watch, target, gap, violation, size)
            at = InnerState(
                rho,
                estimate,
                done + bound.iterations,
                solved,
                beta_phi,
                beta_v,
                theta,
                initial,
                demand.shift,
                bound.dual,
                partial(self._fails_r_v, estimate, size, watch, demand, done),
            )
            if self._record:
                trace.append((at.iteration, at.gap, at.r_phi, at.r_v, rho))
            if done >= demand.iterations or clock() > demand.deadline:
                break
            lower = rho
            if rho > least:
                lower = max(theta * rho if guarded and size >= 1.0 else self._ask(at), least)
            if lower < rho:
                if bound.borrowed:
                    bound.borrowed = False
                    solver.start(problem, rho, estimate)
                rho = lower
                changes.append((done + bound.iterations, rule.name, rho))
                solver.set_rho(rho)
            elif solved:
                break
        self._at = None if bound.borrowed or estimate.final else problem, rho
        iterations, factorizations = done + bound.iterations, factorizations + bound.factorizations
        return Outcome(estimate, rho, iterations, changes, factorizations, trace)

    def _ask(self, at: InnerState) -> float:
        rho, new = at.rho, self.rule.new_rho(at)
        if not (isinstance(new, float | numbers.Real) and 0.0 <= float(new) <= rho):
            raise ValueError(
                f"{type(self.rule).__name__}.new_rho: expected it to return a number from 0 to "
                f"at.rho, which is {rho!r}, got {new!r}"
            )
        return float(new)

    def _fails_r_v(
        self, estimate: Estimate, size: float, watch: Watch, demand: Demand, done: int
    ) -> bool:
        """Apply (R_v) after `done` iterations. `size` is that of the largest multiplier."""
        violation, reference = estimate.violation, watch.reference
        if not (violation > watch.enough and size >= NEAR_CAP):
            return False
        if violation > demand.violation:
            return True
        level = reference - (reference - violation) / self._parameters.beta_v  # the D(w; 0) needed
        idle = self.solver if estimate.final else None  # A finished solver can serve for both.
        budget = done if self.rule.stops_early else math.inf
        return not self._feasibility.reaches(level, demand, idle, estimate, budget)


def _is_same(first: Subproblem | None, second: Subproblem) -> bool:
    """Tell whether two subproblems have the same numbers, and the very same arrays."""
    parts = "gradient", "hessian", "jacobian", "offset", "sets", "domain"
    alike = first is not None and first.proximal == second.proximal
    return alike and all(getattr(first, part) is getattr(second, part) for part in parts)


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
