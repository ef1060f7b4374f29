"""A penalty-SQP solver for smooth constrained nonlinear programs."""

import gc

# SciPy and numba make many objects and no garbage, so collections would only slow the import.
_collecting = gc.isenabled()
gc.disable()
try:
    from psqp.adapters import from_casadi, from_cyipopt, from_jax, from_nl
    from psqp.compilation import compile
    from psqp.derivative_check import check_derivatives
    from psqp.display.plot import plot_history
    from psqp.options import Options
    from psqp.problem import Problem
    from psqp.result import Result, Status
    from psqp.scipy_style.minimize import minimize
    from psqp.sqp.loop import solve
finally:
    if _collecting:
        gc.enable()

__all__ = [
    "Options",
    "Problem",
    "Result",
    "Status",
    "check_derivatives",
    "compile",
    "from_casadi",
    "from_cyipopt",
    "from_jax",
    "from_nl",
    "minimize",
    "plot_history",
    "solve",
]
