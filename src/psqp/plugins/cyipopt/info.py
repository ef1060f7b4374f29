"""A result in the terms of Ipopt and cyipopt: the status, its message and the multipliers."""

import sys
from typing import Any

import numpy as np

from psqp.plugins.outcomes import IPOPT_STATUSES, is_doubtful, is_feasible
from psqp.plugins.settings import Settings
from psqp.result import Result, Status

_ACCEPTABLE = 1, "Solved_To_Acceptable_Level"
_NO_TIME = -4, "Maximum_CpuTime_Exceeded"  # cyipopt's users know no code for wall time.
_PYOMOS_SOLVER = "pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver"

STATUS_MESSAGES = {
    0: b"psqp terminated successfully: the point is locally optimal.",
    1: b'psqp reached only "acceptable" tolerances, and no step improves on them.',
    2: b"psqp found the constraints locally infeasible.",
    3: b"psqp stalled: no step makes progress.",
    4: b"psqp's iterates diverge, since the objective falls without limit.",
    5: b"The callback asked psqp for a premature termination.",
    -1: b"psqp reached the maximum number of iterations.",
    -4: b"psqp reached the time limit.",
    -13: b"psqp got an invalid number from a function at the start.",
}


def info_of(result: Result, settings: Settings) -> dict[str, Any]:
    """Return cyipopt's dictionary, with psqp's own result under "psqp"."""
    code, name = IPOPT_STATUSES[result.status]
    if result.status == Status.TIME_LIMIT:
        code, name = _NO_TIME
    elif is_doubtful(result) and is_feasible(result, settings.options):
        code, name = _ACCEPTABLE
    if _PYOMOS_SOLVER in sys.modules:  # It looks the outcome up by the text of the message.
        sys.modules[_PYOMOS_SOLVER]._cyipopt_status_enum[STATUS_MESSAGES[code]] = name
    return vectors_of(result, settings.sense) | {
        "obj_val": result.fun,
        "status": code,
        "status_msg": STATUS_MESSAGES[code],
        "psqp": result,
    }


def vectors_of(point: Result, sense: float) -> dict[str, Any]:
    """Return x, g and the multipliers. Those of a maximum have the opposite signs in Ipopt."""
    return {
        "x": point.x.copy(),
        "g": point.constr.copy(),
        "mult_g": sense * point.multipliers,
        "mult_x_L": sense * np.maximum(-point.bound_multipliers, 0.0),
        "mult_x_U": sense * np.maximum(point.bound_multipliers, 0.0),
    }
