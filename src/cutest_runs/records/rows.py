"""A row: the record of one solver on one problem, as results.jsonl holds it."""

import math
from typing import Any

import numpy as np

Row = dict[str, Any]

# Every field, with its value in a row whose solver never answered. docs/cutest.md explains them.
BLANK: Row = {
    "problem": None,
    "solver": None,
    "n": None,
    "m": None,
    "equalities": None,
    "best_objective": None,
    "status": None,
    "message": "",
    "success": False,
    "solved": False,
    "false_success": False,
    "f": None,
    "violation": None,
    "kkt": None,
    "rho": None,
    "iterations": None,
    "inner_iterations": None,
    "objective_evaluations": None,
    "constraint_evaluations": None,
    "gradient_evaluations": None,
    "jacobian_evaluations": None,
    "hessian_evaluations": None,
    "time": None,
    "cpu_time": None,
    "evaluation_time": None,
    "compile_time": None,
    "history": {},
    "rho_changes": [],
}

# More iterations than this cannot be told apart in a plot, and would swell the folder.
HISTORY_LENGTH = 200
# The ends of a run are kept whole: rho moves in the first steps, and convergence shows in the last.
HISTORY_ENDS = 30


def thin_history(history: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """A long history cut to its ends, evenly spaced rows, and the rows where rho or the subsolver
    changes."""
    length = len(history.get("iteration", ()))
    if length <= HISTORY_LENGTH:
        return history
    spaced = np.linspace(HISTORY_ENDS, length - HISTORY_ENDS - 1, HISTORY_LENGTH - 2 * HISTORY_ENDS)
    kept = {*range(HISTORY_ENDS), *map(int, spaced), *range(length - HISTORY_ENDS, length)}
    for name in ("rho", "subsolver"):
        column = history.get(name, ())
        kept.update(k for k in range(1, len(column)) if column[k] != column[k - 1])
    order = sorted(kept)
    return {name: [column[k] for k in order] for name, column in history.items()}


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, where a number that is not finite becomes None."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value
