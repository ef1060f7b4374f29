"""The description of one problem, apart from any source."""

import math
from dataclasses import dataclass, field

# Seconds for each solve: the limits under which the suites' reference results were measured.
TIME_LIMITS = {"small": 10.0, "thesis": 60.0, "large": 60.0, "hard": 30.0}
INFEASIBLE_MARK = "+infeasible"

Parameters = tuple[tuple[str, int | float], ...]


@dataclass(frozen=True)
class Spec:
    """A problem at one size, whichever source gives it.

    `params` holds (name, value) pairs of SIF parameters, sorted by name. `best_objective` is the
    lowest objective known at a KKT point, and `time_limit` is in seconds. `infeasible` adds rows
    x₁ ≤ 0 and x₁ ≥ 1. `n`, `m` and `kind` are None where only loading the problem would tell.

    A problem of the user's own has the absolute `path` of its file, and its `name` is the file's.
    `member` is the name of the problem inside a Python file.
    """

    name: str
    params: Parameters = ()
    best_objective: float | None = None
    time_limit: float = TIME_LIMITS["large"]
    infeasible: bool = False
    n: int | None = field(default=None, compare=False)
    m: int | None = field(default=None, compare=False)
    kind: str | None = field(default=None, compare=False)
    path: str | None = None
    member: str | None = None

    def __post_init__(self) -> None:
        # One spelling for one problem, also when a dict or JSON's lists were passed.
        object.__setattr__(self, "params", tuple(sorted(dict(self.params).items())))

    @property
    def label(self) -> str:
        """The problem as `resolve` reads it, such as `LUKVLE1:N=10000` or `HS71+infeasible`."""
        name = self.name + INFEASIBLE_MARK * self.infeasible
        settings = ",".join(f"{key}={value}" for key, value in self.params)
        return ":".join(filter(None, (name, self.member, settings)))


def read_parameters(name: str, settings: list[str], upper: bool = True) -> Parameters:
    """Read each KEY=NUMBER of the problem `name`. SIF's keys are in `upper` case."""
    values: dict[str, int | float] = {}
    for setting in settings:
        key, _, text = (setting.upper() if upper else setting).partition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not key or not math.isfinite(value):
            raise ValueError(f"{name}: a parameter must read NAME=NUMBER, got {setting!r}")
        if key in values:
            raise ValueError(f"{name}: the parameter {key} is given twice")
        values[key] = int(value) if value.is_integer() else value
    return tuple(values.items())
