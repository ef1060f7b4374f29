"""The record of one trial, which is one solver on one problem, as results.jsonl holds it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cutest_runs.verdict import PLAINLY, passes

Record = dict[str, Any]
Check = Callable[[Any], bool]
# Sums and ratios of numbers up to this size cannot overflow.
LARGEST_AMOUNT = 1e100


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= np.finfo(float).max.item()


def _are_numbers(values: Any) -> bool:
    return type(values) is list and all(value is None or _is_number(value) for value in values)


def _is_amount(value: Any) -> bool:
    return _is_number(value) and 0 <= value <= LARGEST_AMOUNT


def _is_history(value: Any) -> bool:
    if type(value) is not dict or not all(type(column) is list for column in value.values()):
        return False
    return not value or (
        "iteration" in value
        and all(map(_is_amount, value["iteration"]))
        and len(set(map(len, value.values()))) == 1
        and all(_are_numbers(value[name]) for name in value if name in NUMERIC_COLUMNS)
    )


def _are_changes(value: Any) -> bool:
    return type(value) is list and all(
        type(change) is list
        and len(change) == 4
        and _is_amount(change[0])
        and _are_numbers([change[1], change[3]])
        for change in value
    )


NUMERIC_COLUMNS = {"f", "violation", "optimality", "rho", "gap", "r_phi", "r_v", "outer"}
# A kind of field: what it is in words, its test, and its value where the solver never answered.
Kind = tuple[str, Check, Any]
KEY: Kind = "text", lambda value: type(value) is str, None
TEXT: Kind = "text", KEY[1], ""
FLAG: Kind = "true or false", lambda value: type(value) is bool, False
NUMBER: Kind = "a number or null", lambda value: value is None or _is_number(value), None
AMOUNT: Kind = "a number from 0, or null", lambda value: value is None or _is_amount(value), None
VECTOR: Kind = "a list of numbers, or null", lambda v: v is None or _are_numbers(v), None
HISTORY: Kind = "lists of numbers of equal length, with `iteration`", _is_history, {}
CHANGES: Kind = "a list of [iteration, inner iteration, rule, rho]", _are_changes, []

# docs/cutest.md explains them. New ones go at the end, so that a DataFrame's columns keep their
# places.
FIELDS: dict[str, Kind] = {
    "problem": KEY,
    "solver": KEY,
    "n": AMOUNT,
    "m": AMOUNT,
    "equalities": AMOUNT,
    "best_objective": NUMBER,
    "status": KEY,
    "message": TEXT,
    "success": FLAG,
    "solved": FLAG,
    "false_success": FLAG,
    "f": NUMBER,
    "violation": NUMBER,
    "kkt": NUMBER,
    "rho": NUMBER,
    "iterations": AMOUNT,
    "inner_iterations": AMOUNT,
    "objective_evaluations": AMOUNT,
    "constraint_evaluations": AMOUNT,
    "gradient_evaluations": AMOUNT,
    "jacobian_evaluations": AMOUNT,
    "hessian_evaluations": AMOUNT,
    "time": AMOUNT,
    "cpu_time": AMOUNT,
    "evaluation_time": AMOUNT,
    "compile_time": AMOUNT,
    "history": HISTORY,
    "rho_changes": CHANGES,
    "plainly_wrong": FLAG,
    "factorizations": AMOUNT,
    "repeats": AMOUNT,
    "inner_history": HISTORY,
    "maximize": FLAG,
    "x": VECTOR,
    "multipliers": VECTOR,
}
BLANK: Record = {name: blank for name, (_, _, blank) in FIELDS.items()}

# More iterations than this cannot be told apart in a plot, and would swell the folder.
HISTORY_LENGTH = 200
# The ends of a run are kept whole: rho moves in the first steps, and convergence shows in the last.
HISTORY_ENDS = 30


def complete(stored: Any) -> Record:
    """A stored record with the fields that it lacks. Raises ValueError for one of a wrong type."""
    if not isinstance(stored, dict):
        raise ValueError("it must be a JSON object")
    record = BLANK | stored
    for name, (expected, check, _) in FIELDS.items():
        if not check(record[name]):
            raise ValueError(f"{name} must be {expected}, got {record[name]!r:.40}")
    return record | {"plainly_wrong": is_plainly_wrong(record)}


def is_plainly_wrong(record: Record) -> bool:
    """Whether the solver claimed a success that fails even a much looser verdict."""
    f, violation, kkt = (
        math.nan if record[name] is None else record[name] for name in ("f", "violation", "kkt")
    )
    near_miss = passes(f, violation, kkt, record["best_objective"], PLAINLY)
    return record["false_success"] and not near_miss


def thin_history(history: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """A long history cut to its ends, evenly spaced entries, and those where rho or the
    subsolver changes or a subproblem ends."""
    length = len(history.get("iteration", ()))
    if length <= HISTORY_LENGTH:
        return history
    spaced = np.linspace(HISTORY_ENDS, length - HISTORY_ENDS - 1, HISTORY_LENGTH - 2 * HISTORY_ENDS)
    kept = {*range(HISTORY_ENDS), *map(int, spaced), *range(length - HISTORY_ENDS, length)}
    for name in ("rho", "subsolver"):
        column = history.get(name, ())
        kept.update(k for k in range(1, len(column)) if column[k] != column[k - 1])
    outer = history.get("outer", ())
    kept.update(k for k in range(len(outer) - 1) if outer[k] != outer[k + 1])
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
