"""A result as a short table, in the user's names and signs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from psqp.prices import prices
from psqp.statement import Statement

_WITHOUT_SLOPES = "The Jacobian is not at hand, so the prices take the limits to be independent."


def summary(result: Mapping[str, Any], most: int) -> str:
    x, y, c = result["x"], result["multipliers"], result["constr"]
    if isinstance(c, list):  # as `minimize` gives it
        c = np.concatenate([np.empty(0), *c])[: len(y)]
    values, multipliers = np.append(x, c), np.append(result["bound_multipliers"], y)
    # An earlier release stored no limits, so there the values stand in for them.
    known = result.get("statement") or Statement(len(x), np.array([values, values]))
    objective = result.get("cost", result["fun"])
    lines = [
        f"Status      {result['status'].name}: {result['message']}",
        f"Objective   {objective:.10g}{' (maximised)' if known.maximize else ''}",
        f"Violation   {result['constr_violation']:.3g}",
        f"Iterations  {result['nit']}, with {result['nfev']} evaluations",
    ]
    if "cost" in result and len(x) <= most:
        rows = [
            (f"{known.name(j)} = {x[j]:.8g}", e) for j, e in enumerate(result["standard_errors"])
        ]
        lines += _table("Parameter", "Standard error", rows, len(rows))
    if conflict := result.get("conflict"):
        table = _table("Conflicting limit", "Must give by", conflict[:most], len(conflict))
        return "\n".join(lines + table)
    if not result["success"]:
        return "\n".join([*lines, "", "x is no solution, so it has no shadow prices."])
    if result.get("slopes") is None:
        lines += ["", _WITHOUT_SLOPES]
    rows, count = prices(known, values, multipliers, result.get("slopes"), most)
    if not count:
        return "\n".join([*lines, "", "No limit is active."])
    return "\n".join(lines + _table("Active limit", "Shadow price", rows, count))


def _table(first: str, second: str, rows: list[tuple[str, float]], count: int) -> list[str]:
    """Lay out the first rows of `count`."""
    width = max([len(first), *(len(text) for text, _ in rows)])
    lines = [f"{text:{width}}  {number:>{max(12, len(second))}.6g}" for text, number in rows]
    more = [f"and {count - len(rows)} more"] if count > len(rows) else []
    return ["", f"{first:{width}}  {second:>12}", *lines, *more]


class Text(str):
    """A string that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)
