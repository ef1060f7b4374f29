"""The test of a subsolver against its contract, on examples with known solutions."""

import copy
import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from subsolvers.contract.checked import ContractError, checked_estimate
from subsolvers.contract.examples import KINDS, Example, example
from subsolvers.subproblem import Estimate, Subproblem, Subsolver, Watch

# A value may differ from the true one by this share of the example's best possible decrease.
_ROUNDING = 1e-9
# The multipliers of the last estimate must be within this many times `tol` of the optimum.
_DUAL_ALLOWANCE = 10.0
# The ways in which the driver leads a solver to a subproblem, each with the ρ at which it ends.
_APPROACHES = {"a cold start": 1.0, "a warm start": 0.1, "set_rho": 0.1, "rho = 0": 0.0}
_FALL = 0.1  # of ρ, in the approach by `set_rho`


def check_subsolver(
    make: Callable[[], Subsolver],
    *,
    tol: float = 1e-6,
    max_iterations: int = 100_000,
    seed: int = 0,
) -> int:
    """Solve 20 small subproblems, and raise `ContractError` at the first breach of the contract.

    Every estimate must be a feasible pair with true values, which bracket the optimum. The solver
    must change neither the subproblem nor an estimate that it has returned. The subproblems have
    equations, inequalities, ranges and bounds, and some have contradictory, dependent, zero or no
    rows. They are reached by cold and warm starts and by `set_rho`, and some have ρ = 0.

    Args:
        make: The subsolver's class, or another function that makes one without arguments.
        tol: The relative duality gap that each solve must reach.
        max_iterations: The inner iterations that it may take for that.
        seed: Another one gives other subproblems.

    Returns:
        The inner iterations in all.
    """
    if not callable(make):
        raise TypeError(f"make must be the subsolver's class, but is {make!r}")
    if not (isinstance(tol, numbers.Real) and 0 < tol < 1):
        raise ValueError(f"tol must be a number above 0 and below 1, but is {tol!r}")
    for name, value, least in ("max_iterations", max_iterations, 1), ("seed", seed, 0):
        if not (isinstance(value, numbers.Integral) and value >= least):
            raise ValueError(f"{name} must be a whole number from {least}, but is {value!r}")
    rng, total = np.random.default_rng(seed), 0
    for kind in KINDS:
        solver, last = _made(make), None  # One object serves a sequence of one size.
        for approach, rho in _APPROACHES.items():
            case = example(kind, rho, rng)
            try:
                last, spent = _solve(solver, case, approach, last, tol, max_iterations)
            except ContractError as error:
                where = f"{solver.name!r}, on the subproblem {kind!r} with {approach}"
                raise ContractError(f"subsolver {where}: {error}") from None
            total += spent
    return total


def _made(make: Callable[[], Subsolver]) -> Subsolver:
    solver = make()
    for method in ("start", "advance", "set_rho"):
        if not callable(getattr(solver, method, None)):
            raise ContractError(f"{type(solver).__name__} must have the method {method}")
    if not isinstance(getattr(solver, "name", None), str):
        raise ContractError(f"{type(solver).__name__} must have a text as its name")
    return solver


def _solve(
    solver: Subsolver, case: Example, approach: str, last: Estimate | None, tol: float, most: int
) -> tuple[Estimate, int]:
    """Return the estimate that closes the gap, and the iterations up to it."""
    given, spent = copy.deepcopy(case.problem), 0
    if approach == "set_rho":
        solver.start(given, case.rho / _FALL, None)
        spent = checked_estimate(solver.advance(0.5, Watch()), case.problem).iterations
        solver.set_rho(case.rho)
    else:
        solver.start(given, case.rho, last and _as_warm_start(last, case.problem))
    decrease = case.value(0 * case.problem.gradient) - case.optimum
    rounding = _ROUNDING * max(decrease, 1.0)
    earlier: tuple[Any, list[Any]] = None, []
    while True:
        # The driver asks for single iterations when it records them, or a rule must see each.
        allowed = 1 if earlier[0] is None else most - spent
        returned = solver.advance(tol, Watch(iterations=float(allowed)))
        estimate = checked_estimate(returned, case.problem)
        if earlier[0] is not None and not _same(_arrays(earlier[0]), earlier[1]):
            raise ContractError(
                "the arrays of an estimate changed after it was returned; copy them"
            )
        if not _same(_data(given), _data(case.problem)):
            raise ContractError("the subproblem's arrays were changed; work on copies of them")
        _check_values(estimate, case, rounding)
        earlier, spent = (returned, _arrays(estimate)), spent + estimate.iterations
        width, whole = estimate.primal - estimate.dual, decrease + case.optimum - estimate.dual
        if width <= tol * whole + rounding < math.inf:
            _check_multipliers(estimate, case, _DUAL_ALLOWANCE * (tol * decrease + rounding))
            return estimate, spent
        if estimate.final or spent >= most:
            reason = "the estimate is final" if estimate.final else f"{spent} iterations end"
            gap = f"a relative gap of {width / (whole or 1.0):.3g}"
            raise ContractError(
                f"{reason} with {gap if width < math.inf else 'no dual bound'}, but tol is {tol:g}"
            )


def _as_warm_start(last: Estimate, problem: Subproblem) -> Estimate:
    """The last subproblem's solution, without values, and without multipliers for absent limits."""
    eta, z = (
        np.where(np.isfinite(np.where(each > 0, limits.upper, limits.lower)), each, 0.0)
        for each, limits in (
            (last.multipliers, problem.sets),
            (last.bound_multipliers, problem.domain),
        )
    )
    return replace(last, multipliers=eta, bound_multipliers=z, primal=math.inf, dual=-math.inf)


def _check_values(estimate: Estimate, case: Example, rounding: float) -> None:
    step = estimate.step
    for name, true in ("violation", case.violation(step)), ("primal", case.value(step)):
        if abs((claimed := getattr(estimate, name)) - true) > rounding + _ROUNDING * abs(true):
            raise ContractError(f"{name} is {claimed:.10g}, but at the step it is {true:.10g}")
    if estimate.dual > case.optimum + rounding:
        raise ContractError(
            f"dual is {estimate.dual:.10g}, but must not exceed the optimum {case.optimum:.10g}"
        )


def _check_multipliers(estimate: Estimate, case: Example, allowed: float) -> None:
    """psqp's stopping test and Hessian rest on the multipliers, so a right `dual` is not enough."""
    value = case.dual_value(estimate.multipliers, estimate.bound_multipliers)
    if not value >= case.optimum - allowed:
        raise ContractError(
            f"the last multipliers have the dual value {value:.10g}, but the optimum is "
            f"{case.optimum:.10g}. They must be positive at upper limits, negative at lower ones"
        )


def _arrays(estimate: Estimate) -> list[Any]:
    return [estimate.step, estimate.multipliers, estimate.bound_multipliers]


def _data(problem: Subproblem) -> list[Any]:
    parts = problem.hessian, problem.sets, problem.domain
    arrays = [array for part in parts for array in vars(part).values()]
    return [problem.gradient, problem.offset, problem.jacobian.data, *arrays]


def _same(first: list[Any], second: list[Any]) -> bool:
    return all(map(np.array_equal, first, second))
