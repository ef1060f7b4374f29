"""`least_squares`: SciPy's arguments, with constraints and names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from psqp.analysis.fitting import Fitting
from psqp.analysis.squares import Loss
from psqp.evaluation import arguments
from psqp.options import Options, checked_number
from psqp.problem import Problem
from psqp.result import Result
from psqp.scipy_style.callbacks import read_callback
from psqp.scipy_style.constraints import read_bounds
from psqp.scipy_style.settings import read_settings
from psqp.sqp.start import with_warm_point
from psqp.statement import checked_names
from subsolvers.linalg.matrices import Array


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
    variable_names: Sequence[str] | None = None,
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
        constraints, variable_names, options: As for `minimize`.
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
    xl, xu = read_box(bounds, len(start))
    bound = partial(_bound, args if isinstance(args, tuple) else tuple(args), kwargs or {})
    fitting = Fitting(
        fun=bound(fun),
        jac=bound(jac),
        jac_sparsity=jac_sparsity,
        x0=start,
        xl=xl,
        xu=xu,
        constraints=list(constraints) if isinstance(constraints, Iterator) else constraints,
        loss=loss,
        f_scale=checked_number("f_scale", f_scale),
        variable_names=checked_names("variable_names", variable_names, len(start)),
        options=settings,
    )
    return fitting.run(read_callback(callback), warm_start)


def _bound(args: tuple[Any, ...], kwargs: Mapping[str, Any], function: Any) -> Any:
    return partial(_call, function, args, kwargs) if callable(function) else function


def _call(function: Callable[..., Any], args: Any, kwargs: Any, x: Array) -> Any:
    return function(x, *args, **kwargs)


def read_box(bounds: Any, n: int) -> tuple[Array, Array]:
    """Read the bounds of a fit, which are no pairs for each variable as those of `minimize` are."""
    if bounds is None or isinstance(bounds, Bounds):
        return read_bounds(bounds, n)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds: expected Bounds or a pair (lower, upper), got {bounds!r}")
    return arguments.limits(("bounds[0]", "bounds[1]"), bounds[0], bounds[1], n)
