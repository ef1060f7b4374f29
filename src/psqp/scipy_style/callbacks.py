"""SciPy's three forms of callback."""

import inspect
import numbers
import re
from collections.abc import Callable
from inspect import Parameter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from psqp.evaluation import arguments

_POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
# Scripts for SLSQP bind data of their own to optional parameters, so only the name can tell.
_STATE_NAME = re.compile(r"stat(e|us)|res(ult)?$|info|^(s|st|r|_+)$", re.IGNORECASE)
_TOO_MANY_ARGUMENTS = re.compile(r"argument.*(given|got \d)")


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
        return lambda state: _says_stop(callback(intermediate_result=state))

    def with_state(state: OptimizeResult) -> bool:
        state.niter = state.nit  # trust-constr has both names
        return _says_stop(callback(state.x.copy(), state))

    def with_point(state: OptimizeResult) -> bool:
        callback(state.x)
        return False  # SLSQP ignores what this form returns, so scripts return anything.

    positional = [parameter for parameter in parameters if parameter.kind in _POSITIONAL]
    if len(positional) >= 2:
        second = positional[1]
        named = second.default is None and _STATE_NAME.search(second.name)
        return with_state if second.default is second.empty or named else with_point
    takes_any = any(parameter.kind == Parameter.VAR_POSITIONAL for parameter in parameters)
    if takes_any and not inspect.isbuiltin(callback):
        return _first_that_fits(with_state, with_point)
    return with_point


def _first_that_fits(
    with_state: Callable[[OptimizeResult], bool], with_point: Callable[[OptimizeResult], bool]
) -> Callable[[OptimizeResult], bool]:
    """A function of *args may pass them on to one that takes only x. The first call shows it."""
    form = None

    def call(state: OptimizeResult) -> bool:
        nonlocal form
        if form is None:
            form = with_state
            try:
                return form(state)
            except TypeError as error:
                if not _TOO_MANY_ARGUMENTS.search(str(error)):
                    raise
            form = with_point
        return form(state)

    return call


def _says_stop(returned: Any) -> bool:
    """True and 1 do. Other values are by-products, such as the count that `write` returns."""
    return isinstance(returned, numbers.Real | np.bool_) and bool(returned == 1)
