"""What a plugin may tell its host: a success that the host's model confirms, or a kind of stall."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psqp.options import Options
from psqp.result import Result, Status
from subsolvers.linalg.matrices import Array

_NEARLY = 10.0  # times a default tolerance
# Two ways to evaluate a row may differ by this share of its terms.
ROUNDING = 1e-12
# Ipopt's codes and words, for which scripts test.
IPOPT_STATUSES = {
    Status.CONVERGED: (0, "Solve_Succeeded"),
    Status.INFEASIBLE: (2, "Infeasible_Problem_Detected"),
    Status.STALLED: (3, "Search_Direction_Becomes_Too_Small"),
    Status.UNBOUNDED: (4, "Diverging_Iterates"),
    Status.STOPPED: (5, "User_Requested_Stop"),
    Status.ITERATION_LIMIT: (-1, "Maximum_Iterations_Exceeded"),
    Status.TIME_LIMIT: (-5, "Maximum_WallTime_Exceeded"),
    Status.EVALUATION_ERROR: (-13, "Invalid_Number_Detected"),
}


class Rows(NamedTuple):
    """Constraints and bounds as the user wrote them, at the point that psqp has found.

    Attributes:
        values: NaN stands for a value that the host cannot compute, and is not judged.
        limits: The lower ones above the upper ones.
        name: Gives a row's name from its index.
        units: For a row that psqp saw scaled, the amount that was 1 to it.
        rounding: Gives how far rounding may have moved a row's value. It may be slow.
        accepted: The largest violation that psqp accepted in its own rows. These may have larger
            limits, and so more tolerance, since a host moves constants into them.
    """

    values: Array
    limits: Array
    name: Callable[[int], str]
    units: Array | float = 1.0
    rounding: Callable[[int], float] = lambda _: 0.0
    accepted: float = 0.0


class Breach(NamedTuple):
    """A limit that does not hold. The `share` is relative to its size, as `constr_violation` is."""

    name: str
    amount: float
    share: float


def is_doubtful(result: Result) -> bool:
    """Tell whether x is a solution, though not to the tolerances that were set."""
    return result.status == Status.STALLED and result.accuracy <= _NEARLY * 1e-6


def is_feasible(result: Result, options: Options) -> bool:
    return bool(result.constr_violation <= _tolerance(options))


def find_breach(rows: Rows, result: Result, options: Options) -> Breach | None:
    """Return the worst violation that neither psqp's own measure nor rounding accounts for."""
    nearest = np.clip(rows.values, *rows.limits)
    sizes = np.maximum(rows.units, np.abs(np.nan_to_num(nearest, posinf=0.0, neginf=0.0)))
    with np.errstate(invalid="ignore"):
        amounts = np.abs(rows.values - nearest)
    unexplained = amounts - max(_tolerance(options), _NEARLY * result.constr_violation) * sizes
    unexplained -= rows.accepted * rows.units
    suspects = np.flatnonzero(unexplained > 0.0).tolist()
    for k in sorted(suspects, key=lambda k: -amounts[k] / sizes[k]):
        if not unexplained[k] <= rows.rounding(k):
            return Breach(rows.name(k), float(amounts[k]), float(amounts[k] / sizes[k]))
    return None


def confirm(result: Result, options: Options, rows: Callable[[], Rows]) -> Breach | None:
    """Take back the claim that x is a solution, or feasible, if the host's `rows` do not hold."""
    stalled = result.status == Status.STALLED
    if not (result.success or is_doubtful(result) or (stalled and is_feasible(result, options))):
        return None
    if (breach := find_breach(rows(), result, options)) is not None:
        result.update(
            success=False,
            status=Status.STALLED,
            message=f"The model as written is violated at psqp's last point: {breach.name} by "
            f"{breach.amount:.3g}. Look there for a jump, or for a term that the solver is not "
            "given.",
            constr_violation=breach.share,
            accuracy=np.inf,
        )
    return breach


def _tolerance(options: Options) -> float:
    return max(options.feasibility_tol or 0.0, _NEARLY * 1e-7)
