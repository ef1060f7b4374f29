"""A sweep: each of psqp's solvers at every combination of some options' values."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from cutest_runs.errors import UsageError
from cutest_runs.solvers import Solver, parse_value, psqp_solver
from cutest_runs.solvers.own import OwnCode


def parse_sweep(texts: Iterable[str]) -> dict[str, list[str]]:
    """Read the command's `OPTION=VALUE,…`, one for each option."""
    sweep: dict[str, list[str]] = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if not name or not values:
            raise UsageError(f"sweep: expected OPTION=VALUE,VALUE,..., got {text!r}")
        if name.lower() in sweep:
            raise UsageError(f"sweep: the option {name} is given twice; list its values in one")
        sweep[name.lower()] = [value for value in values.split(",") if value.strip()]
    return sweep


def expand(
    solvers: list[Solver], sweep: Mapping[str, Any]
) -> tuple[list[Solver], dict[str, dict[str, Any]]]:
    """Put its combinations in the place of each of psqp's solvers. The others stay as they are.

    Also returns, by label, each combination's `base` solver and `values`, as run.json has them.
    """
    if not isinstance(sweep, Mapping):
        raise UsageError(f"sweep: expected a dict such as {{'theta': [0.1, 0.5]}}, got {sweep!r}")
    axes = {name: _values(name, values) for name, values in sweep.items()}
    if axes and not any(solver.name == "psqp" for solver in solvers):
        raise UsageError("sweep: only psqp takes options, and it is not among the solvers")
    expanded, places = [], {}
    for base in solvers:
        if base.name != "psqp" or not axes:
            expanded.append(base)
            continue
        for values in product(*axes.values()):
            chosen = dict(zip(axes, values, strict=True))
            expanded.append(solver := _at(base, chosen))
            stored = {k: str(v) if isinstance(v, OwnCode) else v for k, v in chosen.items()}
            places[solver.label] = {"base": base.label, "values": stored}
    return expanded, places


def _values(name: str, given: Any) -> list[Any]:
    """The option's values, each once, as the command would read them."""
    given = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
    values = []
    for value in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
        if not isinstance(value, Real | str | np.bool_ | None):
            raise UsageError(
                f"sweep of {name}: expected numbers or words, or your own code as "
                f"'FILE.py:NAME', got {value!r}"
            )
        values.append(parse_value(str(value)))
    if not values:
        raise UsageError(f"sweep of {name}: expected at least one value")
    return list(dict.fromkeys(values))


def _at(base: Solver, chosen: dict[str, Any]) -> Solver:
    if both := chosen.keys() & dict(base.options).keys():
        raise UsageError(f"sweep: {base.definition} sets {min(both)} itself; leave it out there")
    try:
        solver = psqp_solver(dict(base.options) | chosen)
    except UsageError as error:
        raise UsageError(f"sweep of {base.label}: {error}") from None
    settings = ", ".join(f"{name}={value}" for name, value in sorted(chosen.items()))
    return replace(solver, title=base.title and f"{base.title} ({settings})")
