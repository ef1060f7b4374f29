"""`minimize_ipopt`: cyipopt's additions to SciPy's arguments, and its result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from psqp.adapters.cyipopt import evaluation_errors
from psqp.options import checked_number
from psqp.plugins.cyipopt.info import info_of
from psqp.plugins.cyipopt.options import checked, decoded, settings_of
from psqp.plugins.settings import IPOPTS_TOL
from psqp.scipy_style.callbacks import read_callback
from psqp.scipy_style.minimize import problem_of
from subsolvers.linalg.matrices import Array

_RENAMED = {"disp": "print_level", "maxiter": "max_iter", "eps": "difference_step"}


def minimize_ipopt(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[Any, Any] | None = None,
) -> scipy.optimize.OptimizeResult:
    """Minimise fun(x, *args, **kwargs). The arguments are those of `psqp.minimize`, and these.

    Args:
        kwargs: Keywords for `fun` and its derivatives. A constraint's dict may have "kwargs" too,
            and True as "jac" if its function returns the values with their Jacobian.
        method: One of SciPy's methods, which then runs in psqp's place.
        hess: Only the lower triangle of a Hessian is read.
        options: Ipopt's or psqp's. `disp`, `maxiter` and `eps` have SciPy's meaning.

    Returns:
        x, fun, success, nit, nfev and njev; Ipopt's status with its message; and as `info` the
        dictionary of `Problem.solve`.
    """
    for name, given in ("kwargs", kwargs), ("options", options):
        if not isinstance(given, Mapping | None):
            raise ValueError(f"{name}: expected a dict, got {given!r}")
    fun, jac, hess, hessp = (_with_keywords(each, kwargs) for each in (fun, jac, hess, hessp))
    fun, jac = _apart(fun, jac)
    if isinstance(constraints, list | tuple):
        constraints = [_plain(each) for each in constraints]
    else:
        constraints = _plain(constraints)
    if _is_one_pair(bounds):
        bounds = [bounds] * np.size(x0)
    rest = jac, hess, hessp, bounds, constraints
    if method is not None:
        return scipy.optimize.minimize(fun, x0, args, method, *rest, tol, callback, options)
    settings = settings_of(_options(options or {}, tol))
    problem: Any = problem_of(fun, x0, args, *rest)
    xl, xu = settings.limits(problem.xl, problem.xu)
    hessian = problem.hessian and partial(_from_lower_triangle, problem.hessian)
    problem = replace(problem, xl=xl, xu=xu, hessian=hessian)
    result = settings.solve(problem, callback=read_callback(callback))
    info = info_of(result, settings)
    return _Outcome(
        {name: result[name] for name in ("x", "fun", "success", "nit", "nfev", "njev")},
        status=info["status"],
        message=info["status_msg"],
        info=info,
    )


class _Outcome(scipy.optimize.OptimizeResult):
    def __repr__(self) -> str:
        """Leave out psqp's own result, which SciPy would print with its whole history."""
        info = {name: value for name, value in self.info.items() if name != "psqp"}
        return repr(scipy.optimize.OptimizeResult(self, info=info))


def _options(given: Mapping[Any, Any], tol: Any) -> dict[str, Any]:
    """Where an option has both SciPy's name and Ipopt's, the latter holds."""
    options = {"print_level": 0, "tol": IPOPTS_TOL if tol is None else checked_number("tol", tol)}
    named = {decoded(name): value for name, value in given.items()}
    for name in sorted(named, key=lambda name: name not in _RENAMED):
        options |= checked(_RENAMED.get(name, name), named[name])
    return options


def _is_one_pair(bounds: Any) -> bool:
    listed = isinstance(bounds, list | tuple | np.ndarray)
    return listed and len(bounds) == 2 and not np.ndim(bounds[0])


def _with_keywords(function: Any, keywords: Mapping[str, Any] | None) -> Any:
    return partial(function, **keywords) if keywords and callable(function) else function


def _plain(constraint: Any) -> Any:
    """Return a constraint in SciPy's form."""
    if not isinstance(constraint, Mapping):
        return constraint
    plain = dict(constraint)
    keywords = plain.pop("kwargs", None)
    for name in plain.keys() & {"fun", "jac", "hess"}:
        plain[name] = _with_keywords(plain[name], keywords)
    plain["fun"], plain["jac"] = _apart(plain.get("fun"), plain.get("jac"))
    return plain


def _apart(fun: Any, jac: Any) -> tuple[Any, Any]:
    """Return a function for the values, and their derivative, which `fun` has if `jac` is True."""
    if jac is True:
        both = _Both(fun)
        fun, jac = partial(both.part, 0), partial(both.part, 1)
    return _refusing(fun), jac


class _Both:
    """Calls a function that returns values and their Jacobian once for each point."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._point, self._pair = function, b"", (None, None)

    def part(self, index: int, x: Array, *args: Any) -> Any:
        if (point := x.tobytes()) != self._point:
            self._pair, self._point = self._function(x, *args), point
        return self._pair[index]


def _refusing(function: Any) -> Any:
    """Return a function that is NaN where this one refuses the point in cyipopt's way."""
    shape: tuple[int, ...] = ()

    def call(x: Array, *args: Any) -> Any:
        nonlocal shape
        try:
            values = function(x, *args)
        except evaluation_errors():
            return np.full(shape, np.nan)
        shape = (np.size(values),)
        return values

    return call if callable(function) else function


def _from_lower_triangle(hessian: Callable[..., Any], *point: Any) -> Any:
    if isinstance(matrix := hessian(*point), LinearOperator):
        return matrix
    lower = scipy.sparse.tril if scipy.sparse.issparse(matrix) else np.tril
    return lower(matrix) + lower(matrix, -1).T
