"""`from_nl`: from a path to a `Problem`."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from psqp.adapters.nl.externals import Finder, in_libraries, libraries_in
from psqp.adapters.nl.functions import Functions
from psqp.adapters.nl.names import read_names
from psqp.adapters.nl.segments import Model, read_model, refuse_integers
from psqp.adapters.nl.tape import record
from psqp.problem import Problem
from subsolvers.linalg.matrices import Array


@dataclass(frozen=True, kw_only=True)
class NlProblem(Problem):
    """A `Problem` with what else a .nl file says.

    Attributes:
        variable_names, constraint_names: From the .col and .row files, or None without them.
        warm_start: The file's start with its duals, for `solve`, or None if it has no duals.
    """

    warm_start: Any = field(default=None, repr=False)


class EmptyLimits(ValueError):
    """No value meets the limits of a variable or a constraint."""


def from_nl(path: str | os.PathLike[str]) -> NlProblem:
    """Read a model in AMPL's .nl format, text or binary, with exact sparse derivatives.

    Variables and constraints keep the file's order, and the first objective is the one used. Its
    sense sets `maximize`. External functions come from the libraries in the environment variable
    AMPLFUNC.

    Raises:
        ValueError: If the file is truncated or malformed, or the model has integer variables,
            complementarity or logical constraints, or special ordered sets.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path: expected the path of a .nl file, got {type(path).__name__}")
    with reading(path := Path(path)):
        return problem_of(read_model(path.read_bytes()), path)


def problem_of(
    model: Model,
    path: Path,
    find: Finder | None = None,
    units: Array | None = None,
    relax: bool = False,
) -> NlProblem:
    """Return the problem of a model that was read from `path`, in the variables x/units.

    With `relax`, integer variables are taken as continuous.
    """
    header = model.header
    variables = read_names(path.with_suffix(".col"), header.n, 0)
    rows = read_names(path.with_suffix(".row"), header.m, header.objectives)
    integers = [] if relax else [j for group in header.integers for j in group]
    refuse_integers([variables[j] if variables else f"variable {j}" for j in integers])
    _check("variable", variables, model.bounds, model.x0)
    _check("constraint", rows, model.ranges, model.duals)
    units = np.ones(header.n) if units is None else units
    tape = record(model, find or in_libraries(libraries_in("AMPLFUNC")), units)
    x0, bounds = model.x0 / units, model.bounds / units
    functions = Functions(tape, header.n)
    parts: dict[str, Any] = {}
    if header.m:
        parts = {"constraints": functions.constraints, "jacobian": functions.jacobian}
        parts |= {"cl": model.ranges[0], "cu": model.ranges[1], "linear": tape.linear}
    if model.duals.any():
        # AMPL's dual is the objective's derivative by the limit, which is −y for a minimum.
        y = model.duals if model.maximize else -model.duals
        parts["warm_start"] = {"x": x0, "multipliers": y}
    return NlProblem(
        functions.objective if header.objectives else None,
        x0,
        gradient=functions.gradient if header.objectives else None,
        xl=bounds[0],
        xu=bounds[1],
        hessian=functions.hessian if functions.has_hessian() else None,
        maximize=model.maximize,
        variable_names=variables,
        constraint_names=rows,
        **parts,
    )


def _check(kind: str, names: list[str] | None, limits: Array, start: Array) -> None:
    """Refuse limits that no value meets, and a start that is not finite."""
    lower, upper = limits
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    for index in np.flatnonzero(empty | ~np.isfinite(start))[:1]:
        name = f"{kind} {names[index] if names else index}"
        if empty[index]:
            raise EmptyLimits(f"no value of {name} lies from {lower[index]} to {upper[index]}")
        raise ValueError(f"expected a finite start for {name}, got {start[index]}")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in errors. Pause collections, as reading makes many objects and no garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    except ValueError as error:
        kind = EmptyLimits if isinstance(error, EmptyLimits) else ValueError
        raise kind(f"{path}: {error}") from None
    finally:
        if collecting:
            gc.enable()
