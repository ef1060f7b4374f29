"""`minimize`: from SciPy's arguments to a `Problem`, and from the result to SciPy's fields."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, cast

from numpy.typing import ArrayLike

from psqp.display import printing
from psqp.evaluation import arguments
from psqp.evaluation.functions import Blocks, Names, Objective
from psqp.options import Options
from psqp.problem import Problem
from psqp.result import Result
from psqp.scipy_style.callbacks import read_callback
from psqp.scipy_style.constraints import read_bounds, read_constraints, with_args
from psqp.scipy_style.hessians import lagrangian_hessian, objective_hessian
from psqp.scipy_style.inside import move_inside
from psqp.scipy_style.settings import read_settings
from psqp.sqp.loop import solve_and_keep


def minimize(
    fun: Callable[..., Any] | None,
    x0: ArrayLike,
    args: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Options | Mapping[str, Any] | None = None,
    *,
    variable_names: Sequence[str] | None = None,
    **more_options: Any,
) -> Result:
    """Minimise fun(x, *args) subject to bounds and constraints, given as to SciPy.

    This function also works as the `method` of `scipy.optimize.minimize`. At each point `fun` is
    called before the constraints and the derivatives, and its last call is at the result's x.

    Args:
        fun: The objective, or None to look for a feasible point.
        x0: The start, shape (n,). It is moved into the bounds.
        args: More arguments of `fun`, `jac`, `hess` and `hessp`.
        jac: The gradient; True if `fun` returns (f, ∇f); or "2-point" (also None), "3-point" or
            "cs" for differences.
        hess, hessp: The objective's Hessian, or its product with a vector. It is used if every
            nonlinear constraint has a `hess` too. Otherwise L-BFGS stands in for all of them.
        bounds: `Bounds`, or a (min, max) pair for each variable. No function is called outside.
            NaN means no bound, with a warning.
        constraints: One or several of `LinearConstraint`, `NonlinearConstraint` and SLSQP's dicts.
        tol: Sets the option `tol` if it is looser than the default, and otherwise `aim`.
        callback: `callback(intermediate_result)`, `callback(xk, state)` or `callback(xk)`, called
            after each iteration. It stops the run by raising `StopIteration`, or in the first two
            forms by returning True or 1.
        options: `Options`, or a dict with its names, those of SLSQP and trust-constr, and
            `warm_start`, an earlier result.
        variable_names: What messages and the summary call the variables.
        more_options: Options as keywords, which is how SciPy passes them.

    Returns:
        A `Result`. Its `multipliers` has an entry for each constraint row, in the order given.
        As in trust-constr, `v` and `constr` are lists: each constraint's multipliers and values,
        then those of the bounds.
    """
    started = time.perf_counter()
    settings, warm_start = read_settings(options, more_options, tol)
    required = settings.hessian == "exact"
    problem = problem_of(fun, x0, args, jac, hess, hessp, bounds, constraints, required)
    if variable_names is not None:
        problem = replace(problem, variable_names=variable_names)
    result, evaluator = solve_and_keep(problem, settings, read_callback(callback), warm_start, True)
    move_inside(result, evaluator)
    evaluator.end_at(result.x)
    result.nfev = evaluator.nfev
    if settings.verbose:
        printing.print_summary(result)
    _add_trust_constr_fields(result, cast(Blocks, problem.constraints), bounds is not None)
    result.execution_time = time.perf_counter() - started
    return result


def problem_of(
    fun: Any,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    required: bool = False,
) -> Problem:
    """Return the problem that `minimize`'s arguments state. The Hessian may be `required`."""
    args = args if isinstance(args, tuple) else (args,)
    start = arguments.point("x0", x0)
    xl, xu = read_bounds(bounds, len(start))
    objective = _objective(fun, jac, args)
    read = read_constraints(constraints, len(start), jac if isinstance(jac, str) else None)
    blocks = Blocks(constraint.block for constraint in read)
    hess = objective_hessian(with_args(hess, args), with_args(hessp, args))
    return Problem(
        objective,
        start,
        constraints=blocks,
        xl=xl,
        xu=xu,
        hessian=lagrangian_hessian(objective is not None, hess, read, required),
        linear=all(block.linear for block in blocks),
    )


def _objective(fun: Any, jac: Any, args: tuple[Any, ...]) -> Objective | None:
    if fun is None:
        return None
    # For jac=True SciPy wraps the function with a memory of one point. The evaluator's is longer.
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
        fun, jac = vars(fun)["fun"], True
    return Objective(Names("fun", "jac"), with_args(fun, args), with_args(jac, args))


def _add_trust_constr_fields(result: Result, blocks: Blocks, bounded: bool) -> None:
    edges = accumulate((block.size or 0 for block in blocks), initial=0)
    rows = [slice(start, stop) for start, stop in pairwise(edges)]
    result.v = [result.multipliers[part] for part in rows] + [result.bound_multipliers] * bounded
    result.constr = [result.constr[part] for part in rows] + [result.x] * bounded
    result.grad, result.niter = result.jac, result.nit
