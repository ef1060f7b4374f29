"""Multipliers for the first Hessian of a phase, by least squares.

With y = 0 that Hessian lacks the rows' curvature. It is then zero for a linear objective, or
needs a large shift, whose step gives poor multipliers for the next Hessian in turn.
"""

from dataclasses import replace

import numpy as np

from psqp.sqp.penalty import SATURATED
from psqp.sqp.state import State
from subsolvers.dust import Demand, Outcome, PenaltyDriver
from subsolvers.linalg.matrices import Csr
from subsolvers.linalg.packed import largest
from subsolvers.subproblem import Estimate, Subproblem


def lacks_curvature(state: State, first: Estimate) -> bool:
    """Tell whether a problem with equations alone has got a shifted step, or one longer than x.

    With inequalities, the estimate would need their active set and cost more than it saves.
    """
    evaluator = state.evaluator
    if not (state.uses_exact and evaluator.m) or state.fits or evaluator.linear:
        return False
    lower, upper = evaluator.limits
    if ((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))).any():
        return False
    return first.shifted or largest(first.step) > state.model.x_size


def solve_with_multipliers(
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
    projection = replace(problem, hessian=flat, proximal=rho, offset=on_rows)
    last = driver.solve(projection, rho, None, demand, 0.0, True)
    spent = [first, last]
    if largest(last.estimate.multipliers) < SATURATED:
        state.penalty.guess(last.estimate.multipliers)
        problem.hessian = state.hessian()
        spent.append(first := driver.solve(problem, rho, None, demand, state.model.violation))
    return first._replace(factorizations=sum(each.factorizations for each in spent))
