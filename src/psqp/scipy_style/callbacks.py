"""SciPy's three forms of callback."""

import inspect
import numbers
from collections.abc import Callable
from inspect import Parameter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from psqp.evaluation import arguments

_POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD


def read_callback(callback: Any) -> Callable[[OptimizeResult], bool] | None:
    """Return the callback in the form that `solve` takes.

    As in SciPy, one whose only parameter is `intermediate_result` gets the state, and any other
    gets x. One that requires two arguments was written for trust-constr, and gets both.
    """
    if callback is None:
        return None
    arguments.function("callback", callback)
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:  # Some built-in functions have no signature.
        parameters = []
    if [parameter.name for parameter in parameters] == ["intermediate_result"]:
        return lambda state: _says_stop(callback(intermediate_result=state))

    def with_state(state: OptimizeResult) -> bool:
        state.niter = state.nit  # trust-constr has both names
        return _says_stop(callback(state.x.copy(), state))

    def with_point(state: OptimizeResult) -> bool:
        callback(state.x)
        return False  # SLSQP ignores what this form returns, so scripts return anything.

    required = sum(each.kind in _POSITIONAL and each.default is each.empty for each in parameters)
    return with_state if required == 2 else with_point


def _says_stop(returned: Any) -> bool:
    """True and 1 do. Other values are by-products, such as the count that `write` returns."""
    return isinstance(returned, numbers.Real | np.bool_) and bool(returned == 1)
