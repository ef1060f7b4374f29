"""The first state of a run: cold, or warm from an earlier result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from psqp.curvature import Exact, QuasiNewton
from psqp.evaluator import Evaluator
from psqp.method import Method
from psqp.options import Options
from psqp.point import Point, Scaling, evaluate
from psqp.problem import Problem
from psqp.state import State
from subsolvers.matrices import Csr
from subsolvers.subproblem import Estimate

_NUDGES = 1e-8, 1e-4, 1e-2, 1.0  # relative moves away from a start where nothing is finite


def with_warm_point(problem: Problem, warm_start: Any) -> Problem:
    """Return the problem that starts at the earlier result's x."""
    if not (isinstance(warm_start, Mapping) and "x" in warm_start and "multipliers" in warm_start):
        raise TypeError(f"warm_start: expected a result of psqp, got {type(warm_start).__name__}")
    if np.size(warm_start["x"]) != np.size(problem.x0):
        raise ValueError(
            f"warm_start: expected a result with {np.size(problem.x0)} variables, "
            f"got {np.size(warm_start['x'])}"
        )
    return replace(problem, x0=warm_start["x"])


def first_point(evaluator: Evaluator) -> Point | None:
    """Return x0, or failing that a point nearby, where all values and derivatives are finite."""
    point, x0 = evaluate(evaluator, evaluator.x0), evaluator.x0
    if point is None:
        direction = np.random.default_rng(0).uniform(0.5, 1.0, len(x0)) * np.maximum(1.0, abs(x0))
        below, above = x0 - evaluator.xl, evaluator.xu - x0
        inwards = np.where(
            above >= below, np.minimum(direction, above / 2), -np.minimum(direction, below / 2)
        )
        for nudge in _NUDGES:
            point = point or evaluate(evaluator, x0 + nudge * inwards)
    return point


def choose_subsolver(method: Method, point: Point, options: Options) -> str:
    name = method.subsolver
    if name == "cd" and options.hessian == "exact":
        raise ValueError('option subsolver: "cd" needs the L-BFGS Hessian, got hessian="exact"')
    if isinstance(point.jacobian, Csr):
        return name
    if name in ("cd", "al"):
        raise ValueError(
            f'option subsolver: "{name}" needs the Jacobian as a matrix, got a LinearOperator; '
            'use "irwa", "adal" or "auto"'
        )
    return "adal" if name == "auto" else name


def first_state(
    evaluator: Evaluator, point: Point, options: Options, method: Method, subsolver: str
) -> State:
    exact = None
    factorising = subsolver in ("auto", "al")
    if options.hessian == "exact" or (evaluator.has_hessian and factorising and method.safeguards):
        exact = Exact(evaluator, definite=not factorising)
    lbfgs = QuasiNewton(evaluator.n, options.memory or _default_memory(evaluator.n), 1.0)
    if method.safeguards:
        scaling = Scaling.at(evaluator, point)
    else:
        scaling = Scaling(evaluator, 1.0, np.ones(evaluator.m))
    return State(evaluator, point, scaling, options.rho, lbfgs, exact)


def warm_up(state: State, earlier: Mapping[str, Any]) -> None:
    """Take over the multipliers, rho, scaling and L-BFGS pairs of an earlier result."""
    evaluator, y, memory = state.evaluator, earlier["multipliers"], earlier.get("memory")
    if len(y) != evaluator.m:
        raise ValueError(
            f"warm_start: expected a result with {evaluator.m} constraint rows, got {len(y)}"
        )
    if memory is None or memory.objective_scale == 0.0:
        return
    scale = memory.objective_scale
    state.begin(state.point, Scaling(evaluator, scale, memory.row_scales))
    if isinstance(state.curvature, QuasiNewton):
        for step, change in zip(memory.steps, memory.changes, strict=True):
            state.curvature.update(step, change)
    rho = earlier["rho"]
    eta = np.clip(rho * scale * y / memory.row_scales, -1.0, 1.0)
    z = rho * scale * earlier["bound_multipliers"]
    # The limits may have changed, and no multiplier may point at one that is gone.
    eta[np.isinf(np.where(eta > 0, evaluator.cu, evaluator.cl))] = 0.0
    z[np.isinf(np.where(z > 0, evaluator.xu, evaluator.xl))] = 0.0
    state.take_duals(Estimate(np.zeros(evaluator.n), eta, z, np.inf, -np.inf, 0.0), rho)


def _default_memory(n: int) -> int:
    """Pairs are nearly free beside a small dense factor, and dominate the cost of a sparse one."""
    return 20 if n <= 200 else 6
