"""SciPy's three forms of callback."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from psqp.evaluation import arguments


def read_callback(callback: Any) -> Callable[[OptimizeResult], bool] | None:
    """Tell the forms apart by their parameters, and return the form that `solve` takes."""
    if callback is None:
        return None
    arguments.function("callback", callback)
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:  # Some built-in functions have no signature.
        parameters = []
    if [parameter.name for parameter in parameters] == ["intermediate_result"]:
        return lambda state: _is_true(callback(intermediate_result=state))
    required = [
        parameter
        for parameter in parameters
        if parameter.default is parameter.empty
        and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]

    def with_state(state: OptimizeResult) -> bool:
        state.niter = state.nit  # trust-constr has both names
        return _is_true(callback(state.x.copy(), state))

    def with_point(state: OptimizeResult) -> bool:
        callback(state.x)
        return False  # SLSQP ignores what this form returns, so scripts return anything.

    return with_state if len(required) == 2 else with_point


def _is_true(returned: Any) -> bool:
    return isinstance(returned, bool | np.bool_) and bool(returned)
