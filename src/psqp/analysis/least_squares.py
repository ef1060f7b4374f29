"""`least_squares`: SciPy's arguments and result, with constraints, on the solver's own loop."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from psqp.analysis.covariance import FitResult
from psqp.analysis.digits import failure
from psqp.analysis.gauss_newton import GaussNewton
from psqp.analysis.squares import LOSSES, Loss, Squares
from psqp.display import printing
from psqp.evaluation import arguments
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.functions import Blocks, Function, Names
from psqp.options import Options, checked_number, suggestion
from psqp.problem import Problem
from psqp.result import Result
from psqp.scipy_style.callbacks import read_callback
from psqp.scipy_style.constraints import read_bounds, read_constraints
from psqp.scipy_style.settings import read_settings
from psqp.sqp import loop
from psqp.sqp.presets import Method
from psqp.sqp.start import with_warm_point
from subsolvers.linalg.matrices import Array

_LEAST_CURVATURE = float(np.finfo(float).eps)  # SciPy's floor, in the `jac` of a robust fit


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Callable[..., Any] | str | None = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: Any = None,
    loss: str | Loss = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int | None = None,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: int | Callable[..., Any] | None = None,
    *,
    constraints: Any = (),
    options: Options | Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Result:
    """Minimise half the sum of squares of fun(x, *args, **kwargs), under bounds and constraints.

    Args:
        fun: The residuals, shape (m,).
        x0: The start, shape (n,). It is moved into the bounds.
        jac: Their Jacobian as an array, a sparse matrix or an operator; or a difference scheme.
        bounds: `Bounds`, or a pair (lower, upper) of numbers or arrays.
        method, xtol, tr_solver, tr_options: Ignored, since they tune SciPy's own methods.
        ftol, gtol, x_scale, diff_step, max_nfev, verbose, workers: SciPy's options, read as
            `minimize` reads them.
        loss, f_scale: As in SciPy: "linear", "soft_l1", "huber", "cauchy", "arctan" or a function,
            and the size from which a residual is an outlier.
        jac_sparsity: The pattern of the Jacobian, which makes differences cheap.
        callback: As for `minimize`, but the state's `fun` holds the residuals, beside `cost`.
        constraints, options: As for `minimize`.
        more_options: Options as keywords.

    Returns:
        A `Result` whose `fun` and `jac` are the residuals' own, with `cost`, `grad`, `active_mask`,
        `covariance` and `standard_errors`. As in SciPy, `nfev` leaves out their differences, and a
        robust loss weights the rows of `jac` so that JᵀJ is the Gauss-Newton Hessian of the cost.
    """
    scipys = {"ftol": ftol, "gtol": gtol, "x_scale": x_scale, "finite_diff_rel_step": diff_step}
    scipys |= {"maxfev": max_nfev, "verbose": verbose, "workers": workers}
    given = {name: value for name, value in scipys.items() if value is not None} | more_options
    settings, warm_start = read_settings(options, given, None)
    start = arguments.point("x0", x0)
    if warm_start is not None:
        start = arguments.point("x0", with_warm_point(Problem(None, start), warm_start)[0].x0)
    xl, xu = _read_bounds(bounds, len(start))
    bound = partial(_bound, args if isinstance(args, tuple) else tuple(args), kwargs or {})
    read = read_constraints(constraints, len(start), jac if isinstance(jac, str) else None)
    names = Names("fun", "jac", sparsity="jac_sparsity")
    derivative = _Watched(bound(jac)) if callable(jac) else jac
    rows = Function(names, bound(fun), derivative, sparsity=jac_sparsity)
    inner = Problem(None, start, constraints=Blocks([rows]), xl=xl, xu=xu)
    residuals = Evaluator(inner, replace(settings, maxfev=None, time_limit=None, hessian="lbfgs"))
    try:
        if not residuals.m:
            raise ValueError("fun: expected at least one residual, got none")
        squares = Squares(residuals, _read_loss(loss), checked_number("f_scale", f_scale))
        model = GaussNewton(squares, residuals.x0)
        blocks = Blocks(each.block for each in read)
        problem = Problem(squares, start, constraints=blocks, xl=xl, xu=xu, hessian=model)
        if settings.hessian == "auto" and Method.of(settings).subsolver != "cd":
            settings = replace(settings, hessian="exact")
        if settings.subsolver == "auto" and not model.formed:
            settings = replace(settings, subsolver="adal")
        model.evaluator = Evaluator(problem, settings)
        residuals.deadline = model.evaluator.deadline
        watch = read_callback(callback)
        watch = watch and partial(_with_residuals, watch, residuals)
        result = loop.run(model.evaluator, settings, watch, warm_start)
        sparse = derivative.sparse if isinstance(derivative, _Watched) else jac_sparsity is not None
        fit = FitResult.of(result, squares, model.evaluator, sparse)
        fit.update(failure(fit, residuals.values(residuals.x0)[1]))
        if settings.verbose:
            printing.print_summary(Result(fit, fun=fit.cost))
        if loss != "linear" and fit.jac is not None:
            fit.jac = _weighted(fit.jac, squares.curvatures(fit.x))
        return fit
    finally:
        residuals.workers.close()


def _with_residuals(watch: Callable[[Any], bool], residuals: Evaluator, state: Any) -> bool:
    state.update(cost=state.fun, fun=residuals.values(state.x)[1].copy())
    return watch(state)


def _weighted(jacobian: Any, curvatures: Array) -> Any:
    """Scale each row by the root of the loss's curvature at its residual."""
    weights = scipy.sparse.diags_array(np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE)))
    if isinstance(jacobian, LinearOperator):
        return aslinearoperator(weights) @ jacobian
    return (weights @ jacobian).tocsr() if scipy.sparse.issparse(jacobian) else weights @ jacobian


class _Watched:
    """The user's Jacobian, which the result returns in the form that it came in."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function, self.sparse = function, False

    def __call__(self, x: Array) -> Any:
        self.sparse = scipy.sparse.issparse(matrix := self._function(x))
        return matrix


def _bound(args: tuple[Any, ...], kwargs: Mapping[str, Any], function: Any) -> Any:
    return partial(_call, function, args, kwargs) if callable(function) else function


def _call(function: Callable[..., Any], args: Any, kwargs: Any, x: Array) -> Any:
    return function(x, *args, **kwargs)


def _read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    if bounds is None or isinstance(bounds, Bounds):
        return read_bounds(bounds, n)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds: expected Bounds or a pair (lower, upper), got {bounds!r}")
    return arguments.limits(("bounds[0]", "bounds[1]"), bounds[0], bounds[1], n)


def _read_loss(loss: Any) -> Loss:
    if callable(loss):
        return loss
    if not isinstance(loss, str) or loss not in LOSSES:
        listed, hint = ", ".join(map(repr, LOSSES)), suggestion(loss, LOSSES)
        raise ValueError(f"loss: expected a function or one of {listed}, got {loss!r}.{hint}")
    return LOSSES[loss]
