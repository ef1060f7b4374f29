"""What all the rows of a batch have in common."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from cutest_runs.errors import UsageError


@dataclass(frozen=True)
class Settings:
    """The settings that rows must share to be comparable.

    Attributes:
        source: Where the problems come from.
        tol: The optimality tolerance; the one for feasibility is a tenth of it.
        maxiter: The limit on iterations.
        time_limit: Seconds for each solve, or None for each problem's own.
        memory_limit: Gigabytes of resident memory for each row's process.
        perturb, rescale: Seeds for a random start and for random scales, or None.
    """

    source: str = "auto"
    tol: float = 1e-6
    maxiter: int = 3000
    time_limit: float | None = None
    memory_limit: float = 8.0
    perturb: int | None = None
    rescale: int | None = None

    def __post_init__(self) -> None:
        for name in ("tol", "time_limit", "memory_limit"):
            value = getattr(self, name)
            if name == "time_limit" and value is None:
                continue
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise UsageError(f"{name} must be a positive, finite number; got {value!r}")
            object.__setattr__(self, name, float(value))
        object.__setattr__(self, "maxiter", whole_number("maxiter", self.maxiter, least=1))
        for name in ("perturb", "rescale"):
            if (seed := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, seed, least=0))


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as an int, also when it is written like 1e3."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(value)
