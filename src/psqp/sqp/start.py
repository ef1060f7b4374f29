"""The first state of a run: cold, or warm from an earlier result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from psqp.evaluation import arguments
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point, evaluate
from psqp.options import Options
from psqp.problem import Problem
from psqp.sqp.hessians.exact import ExactHessian
from psqp.sqp.hessians.lbfgs import Lbfgs
from psqp.sqp.penalty import Penalty
from psqp.sqp.phase import Mode, Phase, Start
from psqp.sqp.presets import Method
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.scaling.units import Units
from psqp.sqp.state import State
from subsolvers.al.solver import AugmentedLagrangian
from subsolvers.automatic import Automatic
from subsolvers.contract.checked import Checked
from subsolvers.coordinate_descent import CoordinateDescent
from subsolvers.linalg.fill import ALWAYS_DENSE
from subsolvers.linalg.matrices import Array, Csr
from subsolvers.splitting.adal import ThesisAdal
from subsolvers.splitting.intervals.solver import IntervalAdal, IntervalIrwa
from subsolvers.splitting.irwa import ThesisIrwa
from subsolvers.subproblem import Estimate, Subsolver

# The relative moves away from a start where something is not finite.
_NUDGES = 1e-8, 1e-4, 1e-2, 1.0
# L-BFGS pairs for up to so many variables. They are nearly free beside a small dense factor, and
# dominate the cost of a sparse one, the more so once they outgrow the processor's caches.
_MEMORY = (200, 20), (50_000, 6), (500_000, 4), (np.inf, 3)
_GIVEN = "warm_start['multipliers']"
# The subsolvers that cope with an indefinite Hessian, and so get an exact one unasked.
_INDEFINITE = "auto", "al", "irwa", "adal"


def with_warm_point(problem: Problem, warm_start: Any) -> tuple[Problem, Array]:
    """Return the problem that starts at the earlier result's x, and that result's multipliers."""
    if not (isinstance(warm_start, Mapping) and {"x", "multipliers"} <= warm_start.keys()):
        raise TypeError(
            "warm_start: expected a result of psqp, or a dict with 'x' and 'multipliers', "
            f"got {type(warm_start).__name__}"
        )
    if isinstance(warm_start, OptimizeResult) and "memory" not in warm_start:
        raise TypeError("warm_start: expected a result of psqp, got one of another solver")
    if np.size(warm_start["x"]) != np.size(problem.x0):
        raise ValueError(
            f"warm_start: expected a result with {np.size(problem.x0)} variables, "
            f"got {np.size(warm_start['x'])}"
        )
    y = arguments.vector(_GIVEN, warm_start["multipliers"], None)
    return replace(problem, x0=warm_start["x"]), y


def first_point(evaluator: Evaluator) -> Point | None:
    """Return x0, or failing that a point nearby, where all values and derivatives are finite."""
    point, x0 = evaluate(evaluator, evaluator.x0), evaluator.x0
    if point is None:
        size = np.random.default_rng(0).uniform(0.5, 1.0, len(x0)) * np.where(x0, np.abs(x0), 1.0)
        below, above = (x0 - evaluator.xl) / 2, (evaluator.xu - x0) / 2
        inwards = np.where(above >= below, np.minimum(size, above), -np.minimum(size, below))
        for nudge in _NUDGES:
            point = point or evaluate(evaluator, x0 + nudge * inwards)
    return point


def choose_subsolver(
    evaluator: Evaluator, method: Method, point: Point, options: Options
) -> Callable[[], Subsolver]:
    name = method.subsolver
    if name in ("cd", "al") and not isinstance(point.jacobian, Csr):
        raise ValueError(
            f'option subsolver: "{name}" needs the Jacobian as a matrix, got a LinearOperator; '
            'use "irwa", "adal" or "auto"'
        )
    if not isinstance(name, str):
        return partial(Checked, name)
    factors = may_factor(method, point, options)
    by_name: dict[str, Callable[[], Subsolver]] = {
        "auto": Automatic.for_shape(evaluator.n, evaluator.cl, evaluator.cu)
        if factors
        else IntervalAdal,
        "cd": partial(CoordinateDescent, sweeps=method.plain_sweeps),
        "al": AugmentedLagrangian,
        "irwa": IntervalIrwa,
        "adal": IntervalAdal,
        "thesis-irwa": ThesisIrwa,
        "thesis-adal": ThesisAdal,
    }
    return by_name[name]


def may_factor(method: Method, point: Point, options: Options) -> bool:
    """Tell whether `al` may get a subproblem."""
    by_products = options.preconditioner is not None or not isinstance(point.jacobian, Csr)
    return method.subsolver in ("auto", "al") and not by_products


def empty_state(evaluator: Evaluator, point: Point, options: Options, method: Method) -> State:
    """Return a state that has its models, and has yet to `begin`."""
    by_al = may_factor(method, point, options)
    usable = evaluator.has_hessian if by_al else method.subsolver in _INDEFINITE
    exact = None
    if evaluator.user_hessian and (
        method.hessian == "exact" or (usable and method.hessian == "auto")
    ):
        exact = ExactHessian(evaluator.user_hessian, matrix=by_al)
    memory = options.memory or next(pairs for n, pairs in _MEMORY if evaluator.n <= n)
    lbfgs = Lbfgs(evaluator.n, memory, by_al and not options.memory and evaluator.n <= ALWAYS_DENSE)
    penalty = Penalty(options.rho, method.adapts_rho)
    return State(evaluator, lbfgs, exact, penalty, method.first_step)


def begin(state: State, point: Point, scaler: Scaler, earlier: Mapping[str, Any] | None) -> bool:
    """Begin at `point`, with what an earlier result knows. Tell whether that has a memory."""
    if earlier is None:
        state.begin(_first(point, scaler.at(point)))
        return False
    y, memory = arguments.vector(_GIVEN, earlier["multipliers"], None), earlier.get("memory")
    if len(y) != state.evaluator.m:
        raise ValueError(
            f"warm_start: expected a result with {state.evaluator.m} constraint rows, got {len(y)}"
        )
    if memory is not None:
        _resume(state, point, scaler, earlier, y)
        return True
    state.begin(_first(point, scaler.at(point)))
    if "memory" not in earlier and y.any():
        _guess_multipliers(state, arguments.point(_GIVEN, y))
    return False


def _first(point: Point, scaling: Scaling) -> Phase:
    return Phase(Mode.OPTIMISE, "the start", Start(point, scaling))


def _resume(
    state: State, point: Point, scaler: Scaler, earlier: Mapping[str, Any], y: Array
) -> None:
    """Take over an earlier result's scaling, L-BFGS pairs, multipliers and rho."""
    evaluator, memory, rho = state.evaluator, earlier["memory"], float(earlier["rho"])
    n, scale, name = evaluator.n, float(memory.objective_scale), "warm_start['memory']"
    rows = arguments.vector(name, memory.row_scales, evaluator.m)
    variables = np.ones(n) if memory.variable_scales is None else memory.variable_scales
    sizes = variables if memory.variable_sizes is None else memory.variable_sizes
    variables, sizes = arguments.vector(name, variables, n), arguments.vector(name, sizes, n)
    if scaler.scales:
        functions = 1.0 / np.concatenate((rows, (scale,)))
        scaler.resume(units := Units(variables, sizes, functions, functions[:-1]))
    else:
        units = scaler.at(point).units._replace(variables=variables, sizes=sizes)
    state.begin(_first(point, Scaling(evaluator, units, scale, rows)))
    for row in earlier.get("history", ()):
        state.meter.note_value(evaluator.sign * row.fun)
    for step, change in memory.pairs:
        state.lbfgs.update(arguments.vector(name, step, n), arguments.vector(name, change, n))
    duals = rho * scale * np.concatenate((variables * earlier["bound_multipliers"], y / rows))
    # The limits may have changed, and no multiplier may point at one that is gone.
    duals[np.isinf(np.where(duals > 0, evaluator.limits[1], evaluator.limits[0]))] = 0.0
    z, eta = duals[:n], np.minimum(np.maximum(duals[n:], -1.0), 1.0)
    state.penalty.adopt(Estimate(np.zeros(n), eta, z, np.inf, -np.inf, 0.0), rho, [])
    state.penalty.pop_changes()
    state.measure()


def _guess_multipliers(state: State, y: Array) -> None:
    """Start from the user's multipliers, with a rho so low that none of them reaches its cap."""
    evaluator, penalty = state.evaluator, state.penalty
    scaled = state.scaling.objective * y / state.scaling.rows
    scaled[np.isinf(np.where(y > 0, evaluator.cu, evaluator.cl))] = 0.0
    rho = penalty.rho / max(1.0, 2 * penalty.rho * np.abs(scaled).max())
    zeros = np.zeros(evaluator.n)
    penalty.adopt(Estimate(zeros, rho * scaled, zeros.copy(), np.inf, -np.inf, 0.0), rho, [])
    state.measure()
