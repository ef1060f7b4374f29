"""A penalty-SQP solver for smooth constrained nonlinear programs.

The public names load on first use, so that a plugin or a command imports only what it needs.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from psqp.adapters.casadi import from_casadi
    from psqp.adapters.cyipopt import from_cyipopt
    from psqp.adapters.jax import from_jax
    from psqp.adapters.nl import from_nl
    from psqp.analysis.curve_fit import curve_fit
    from psqp.analysis.least_squares import least_squares
    from psqp.analysis.multistart import multistart
    from psqp.analysis.sensitivity import sensitivity
    from psqp.compilation import compile
    from psqp.derivative_check import check_derivatives
    from psqp.display.plot import plot_history
    from psqp.options import Options
    from psqp.problem import Problem
    from psqp.result import Result, Status
    from psqp.scipy_style.minimize import minimize
    from psqp.sqp.loop import solve

__all__ = [
    "Options",
    "Problem",
    "Result",
    "Status",
    "check_derivatives",
    "compile",
    "curve_fit",
    "from_casadi",
    "from_cyipopt",
    "from_jax",
    "from_nl",
    "least_squares",
    "minimize",
    "multistart",
    "plot_history",
    "sensitivity",
    "solve",
]

_HOMES = {
    "Options": "options",
    "Problem": "problem",
    "Result": "result",
    "Status": "result",
    "check_derivatives": "derivative_check",
    "compile": "compilation",
    "curve_fit": "analysis.curve_fit",
    "from_casadi": "adapters.casadi",
    "from_cyipopt": "adapters.cyipopt",
    "from_jax": "adapters.jax",
    "from_nl": "adapters.nl",
    "least_squares": "analysis.least_squares",
    "minimize": "scipy_style.minimize",
    "multistart": "analysis.multistart",
    "plot_history": "display.plot",
    "sensitivity": "analysis.sensitivity",
    "solve": "sqp.loop",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # SciPy and numba make many objects and no garbage, so collections would only slow the import.
    collecting = gc.isenabled()
    gc.disable()
    try:
        module = import_module(f"{__name__}.{_HOMES[name]}")
    finally:
        if collecting:
            gc.enable()
    return globals().setdefault(name, getattr(module, name))


def __dir__() -> list[str]:
    return __all__
