"""A result as a short table, in the user's names and signs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from psqp.statement import Statement

# A row with a multiplier is active within this share of its limit, or of 1.
_ACTIVE = 1e-4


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
        lines += _table("Parameter", "Standard error", rows, most)
    if conflict := result.get("conflict"):
        return "\n".join(lines + _table("Conflicting limit", "Must give by", conflict, most))
    limits = np.where(multipliers > 0, known.limits[1], known.limits[0])
    active = np.abs(values - limits) <= _ACTIVE * np.maximum(1.0, np.abs(values))
    indices = np.flatnonzero(active & (multipliers != 0))
    sign = 1.0 if known.maximize else -1.0
    prices = [(known.limit(k, multipliers[k]), sign * multipliers[k]) for k in indices.tolist()]
    prices.sort(key=lambda pair: -abs(pair[1]))
    return "\n".join(lines + _table("Active limit", "Shadow price", prices, most))


def _table(first: str, second: str, rows: list[tuple[str, float]], most: int) -> list[str]:
    if not rows:
        return ["", "No limit is active."]
    width = max(len(first), *(len(text) for text, _ in rows[:most]))
    lines = [f"{text:{width}}  {number:>{max(12, len(second))}.6g}" for text, number in rows[:most]]
    more = [f"and {len(rows) - most} more"] if len(rows) > most else []
    return ["", f"{first:{width}}  {second:>12}", *lines, *more]


class Text(str):
    """A string that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)
