"""What all the trials of a batch have in common."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from cutest_runs.errors import UsageError

# The default seconds for setting a problem up. Building a large one can take minutes.
SETUP_LIMIT = 600.0


@dataclass(frozen=True)
class Settings:
    """The settings that trials must share to be comparable.

    Attributes:
        source: Where the problems come from.
        tol: The optimality tolerance; the one for feasibility is a tenth of it.
        maxiter: The limit on iterations.
        time_limit: Seconds for each solve, or None for each problem's own.
        memory_limit: Gigabytes of resident memory for each trial's process.
        perturb, rescale: Seeds for a random start and for random scales, or None.
        units: A seed for random units of the variables, the rows and the objective, or None.
        derivatives: Whether solvers get the problems' derivatives.
        repeats: How often each successful solve is timed. The fastest counts.
        keep_solutions: Whether x and the multipliers are stored.
        shift: A seed for random constants that are added to the variables and to f, or None.
    """

    source: str = "auto"
    tol: float = 1e-6
    maxiter: int = 3000
    time_limit: float | None = None
    memory_limit: float = 8.0
    perturb: int | None = None
    rescale: int | None = None
    units: int | None = None
    derivatives: bool = True
    repeats: int = 1
    keep_solutions: bool = False
    shift: int | None = None

    def __post_init__(self) -> None:
        for name in ("tol", "time_limit", "memory_limit"):
            value = getattr(self, name)
            if name != "time_limit" or value is not None:
                object.__setattr__(self, name, positive_number(name, value))
        for name in ("maxiter", "repeats"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least=1))
        for name in ("perturb", "rescale", "units", "shift"):
            if (seed := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, seed, least=0))
        for name in ("derivatives", "keep_solutions"):
            if not isinstance(flag := getattr(self, name), bool):
                raise UsageError(f"{name} must be True or False; got {flag!r}")


def positive_number(name: str, value: object) -> float:
    """`value` as a float."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise UsageError(f"{name} must be a positive, finite number; got {value!r}")
    return float(value)


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as an int, also when it is written like 1e3."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(value)
