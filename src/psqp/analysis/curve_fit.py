"""`curve_fit`: SciPy's arguments and return values, on `least_squares`."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from psqp.analysis.least_squares import least_squares, read_box
from psqp.analysis.observations import Observations
from psqp.evaluation import arguments
from psqp.result import Result
from subsolvers.linalg.matrices import Array, Csr

_METHODS = None, "lm", "trf", "dogbox"
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
_FOUND = 1  # the first of the codes that MINPACK has for a success


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Find the parameters p with which f(xdata, *p) is nearest to ydata.

    Args:
        f: The model. Messages call the parameters by their names in its signature.
        xdata, ydata: The data. An xdata that is no list, tuple or array reaches f as it is.
        p0: The start. By default a parameter starts at 1, in the middle of its two bounds, or
            1 away from its only bound.
        sigma: The standard deviations of ydata, or their covariance matrix.
        absolute_sigma: False if `sigma` gives only weights, so that the residuals set the scale.
        check_finite, nan_policy: NaN and inf in the data are refused, unless `check_finite` is
            False or a policy is given. That is "raise", or "omit" to leave out points with NaN.
        bounds: `Bounds`, or a pair (lower, upper) of numbers or arrays.
        method: Any of SciPy's. psqp uses its own for all of them.
        jac: The derivatives of f by p as jac(xdata, *p), or a difference scheme.
        full_output: Whether to return a dictionary, the message and the code 1 as well.
        constraints: As for `minimize`. Their functions take p as one vector.
        kwargs: Further arguments of `least_squares`, or of SciPy's `leastsq`.

    Returns:
        The parameters and their covariance. Active constraints narrow that, but as in SciPy active
        bounds do not. It is all inf if the data leave a parameter open, and a warning names that.
        The dictionary has SciPy's entries, and `least_squares`'s result as "fit".

    Raises:
        RuntimeError: The fit has failed.
    """
    arguments.function("f", f)
    if method not in _METHODS:
        raise ValueError(f"method: expected one of {_METHODS}, got {method!r}")
    names = _parameter_names(f)
    if p0 is None and not names:
        raise ValueError("p0: expected a start, since f's signature does not list its parameters")
    start = _start(*read_box(bounds, len(names))) if p0 is None else arguments.point("p0", p0)
    if len(names) >= len(start):
        kwargs.setdefault("variable_names", names[: len(start)])
    data = Observations(xdata, ydata, sigma, check_finite, nan_policy)
    # SciPy gives such a fit to MINPACK, which needs enough points and returns its factor.
    bounded = np.isfinite(read_box(bounds, len(start))).any()
    plain = method in (None, "lm") and not (bounded or constraints)
    if plain and 1 < data.size < len(start):
        raise TypeError(f"ydata: expected a point for each of {len(start)} parameters, got fewer")
    by_columns = kwargs.pop("col_deriv", False)
    fit = least_squares(
        partial(data.residuals, f),
        start,
        partial(data.jacobian, jac, by_columns) if callable(jac) else jac,
        bounds,
        constraints=constraints,
        **_translated(kwargs),
    )
    if not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    covariance = _covariance(fit, absolute_sigma)
    if not np.isfinite(covariance).all():
        lost = map(fit.statement.name, np.flatnonzero(~np.isfinite(covariance.diagonal())))
        message = f"Covariance of the parameters could not be estimated for {', '.join(lost)}"
        warnings.warn(message, OptimizeWarning, stacklevel=2)
        covariance = np.full_like(covariance, np.inf)
    if not full_output:
        return fit.x, covariance
    details = {"nfev": fit.nfev, "njev": fit.njev, "fvec": fit.fun, "fit": fit}
    if plain and isinstance(fit.jac, np.ndarray):
        details |= _factor(fit.jac, fit.fun)
    return fit.x, covariance, details, fit.message, _FOUND


def _parameter_names(f: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(f).parameters.values()
    except ValueError:  # Some built-in functions have no signature.
        return []
    return [each.name for each in parameters if each.kind in _POSITIONAL][1:]


def _start(lower: Array, upper: Array) -> Array:
    below, above = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(below, lower, 0.0), np.where(above, upper, 0.0)
    return np.select([below & above, below, above], [(low + high) / 2, low + 1, high - 1], 1.0)


def _translated(given: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords with those of `leastsq` in the terms of `least_squares`."""
    for name in given.keys() & {"args", "kwargs"}:
        raise ValueError(f"{name}: f takes only xdata and the parameters. Bind others beforehand.")
    given.pop("factor", None)  # the first radius of MINPACK's trust region
    if most := given.pop("maxfev", None):
        given.setdefault("max_nfev", most)
    if noise := given.pop("epsfcn", None):
        given.setdefault("diff_step", np.sqrt(noise))
    if (factors := given.pop("diag", None)) is not None:
        given.setdefault("x_scale", 1 / arguments.point("diag", factors))
    return given


def _covariance(fit: Result, absolute: bool) -> Array:
    """Return the fit's covariance, but with the parameters on a bound as free ones."""
    spread, (lower, upper) = fit.spread, fit.statement.limits[:, : len(fit.x)]
    if (spread.free != (free := lower < upper)).any():
        # A step past the bound would lower the residuals, but they count as they are.
        spread = spread._replace(free=free, residuals=None)
    if absolute:
        spread = spread._replace(variance=1.0)
        if fit.fitting.loss != "linear":  # Outliers count less in the rows of `jac`.
            spread = spread._replace(jacobian=Csr.of(fit.jac))
    return np.asarray(fit.covariance if spread is fit.spread else spread.covariance())


def _factor(jacobian: Array, residuals: Array) -> dict[str, Array]:
    """Return the pivoted QR factor of the Jacobian, laid out as MINPACK's."""
    Q, R, order = scipy.linalg.qr(jacobian, mode="economic", pivoting=True)
    padded = np.pad(R, [(0, len(jacobian) - len(R)), (0, 0)])
    return {"fjac": padded.T, "ipvt": order, "qtf": Q.T @ residuals}
