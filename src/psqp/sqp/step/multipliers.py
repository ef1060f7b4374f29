"""Better multipliers than a subproblem has: at the start of a phase, and on dependent rows."""

from dataclasses import replace

import numpy as np

from psqp.sqp.penalty import SATURATED
from psqp.sqp.state import State
from subsolvers.dust import Demand, Outcome, PenaltyDriver
from subsolvers.linalg.matrices import Csr
from subsolvers.linalg.packed import largest
from subsolvers.subproblem import Estimate, Subproblem

# The first rho may be too high for the least-squares multipliers, so theirs is this much lower.
_HEADROOM = 1e3
# Multipliers have drifted if a fresh solve gives ones that are smaller by this factor.
_DRIFT = 1e3


def are_missed(state: State, first: Estimate) -> bool:
    """Tell whether a problem with equations alone has got a shifted step, or one longer than x.

    With y = 0 the Hessian lacks the rows' curvature, and such a step gives poor multipliers in
    turn. With inequalities an estimate would need their active set, and cost more than it saves.
    """
    evaluator = state.evaluator
    if not (state.uses_exact and evaluator.m) or state.fits or evaluator.linear:
        return False
    lower, upper = evaluator.near_limits(state.point.x, state.point.c)
    if ((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))).any():
        return False
    return first.shifted or largest(first.step) > state.model.x_size


def solve_with_estimate(
    state: State, driver: PenaltyDriver, problem: Subproblem, demand: Demand, first: Outcome
) -> Outcome:
    """Solve again, with the Hessian for the y that minimises ‖g + Jᵀy‖.

    That is the dual of a subproblem with B = I, which keeps the pattern and so the ordering.
    """
    rho, hessian, sets = state.penalty.rho, problem.hessian, problem.sets
    if type(hessian) is not Csr:
        return first
    flat = hessian.with_data(np.zeros(len(hessian.data)))
    on_rows = problem.offset.clip(sets.lower, sets.upper)
    low = rho / _HEADROOM
    projection = replace(problem, hessian=flat, proximal=low, offset=on_rows)
    last = driver.solve(projection, low, None, demand, 0.0, True)
    spent = [first, last]
    if largest(last.estimate.multipliers) < SATURATED:
        state.penalty.guess(_HEADROOM * last.estimate.multipliers)
        problem.hessian = state.hessian()
        spent.append(first := driver.solve(problem, rho, None, demand, state.model.violation))
    return first._replace(factorizations=sum(each.factorizations for each in spent))


def solve_without_drift(
    state: State, driver: PenaltyDriver, problem: Subproblem, demand: Demand
) -> Outcome | None:
    """Return a solution with far smaller multipliers than the last, if x is feasible and has one.

    The rounding of dependent rows drives η along the null space of Jᵀ, and each warm start adds
    to that. So this solve has neither.
    """
    if not state.errors.degenerate or state.restoring or state.errors.infeasibility > 0.0:
        return None
    exact = replace(problem, offset=problem.offset.clip(problem.sets.lower, problem.sets.upper))
    outcome = driver.solve(exact, state.penalty.rho, None, demand, 0.0, True)
    smaller = _DRIFT * largest(outcome.estimate.multipliers) < state.penalty.largest_dual
    return outcome if smaller else None
