"""The finer kinds of a stalled run, which hosts tell apart."""

from psqp.options import Options
from psqp.result import Result, Status

_NEARLY = 10.0  # times a default tolerance


def is_doubtful(result: Result) -> bool:
    """Tell whether x is a solution, though not to the tolerances that were set."""
    return result.status == Status.STALLED and result.accuracy <= _NEARLY * 1e-6


def is_feasible(result: Result, options: Options) -> bool:
    return bool(result.constr_violation <= max(options.feasibility_tol, _NEARLY * 1e-7))
