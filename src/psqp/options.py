"""The solver's settings, and their checks."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# What None means for `tol` without a preset, and for `feasibility_tol`.
DEFAULT_TOL, DEFAULT_FEASIBILITY_TOL = 1e-6, 1e-7
_AUTOMATIC_SCALE = None, "auto", "jac"  # the first and the last are SciPy's words for it

_CHOICES: dict[str, tuple[str | None, ...]] = {
    "subsolver": ("auto", "cd", "irwa", "adal", "al"),
    "hessian": ("auto", "lbfgs", "exact"),
    "penalty_update": ("dust", "steering", "fixed"),
    "preset": (None, "thesis"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of `solve`. Every value is checked when the object is made.

    Attributes:
        maxiter: The most iterations. None means 3000, or 100 with the thesis preset.
        maxfev: The most points at which the functions are evaluated, differences included.
        time_limit: The most seconds.
        tol: The tolerance on stationarity and complementarity. None means 1e-6, or 1e-3 with the
            thesis preset. If it is set, a success has an `optimality` of at most this.
        feasibility_tol: The tolerance on the constraints. None means 1e-7. If it is set, a success
            has a `constr_violation` of at most this.
        aim: Once the tolerances hold, the run goes on towards this for as long as progress lasts.
            It is a success whether or not it gets there.
        x_scale: The typical magnitude of the variables, one number or one a variable. "auto" finds
            it from the problem, and "off" scales neither variables nor functions.
        subsolver: "auto", "cd", "irwa", "adal" or "al".
        hessian: "lbfgs", "exact", or "auto" for exact Hessians where the problem has them.
        penalty_update: "dust", "steering" or "fixed".
        preset: "thesis" for the method and parameters of section 7.4 of Wang's thesis.
        rho: The first penalty parameter, the weight of the objective against the violation.
        memory: The number of L-BFGS pairs. None lets the solver choose.
        verbose: 0 is silent, 1 prints a final summary, 2 also the iteration table.
        difference_step: The relative step of finite differences, one number or one a variable.
            None fits it to each variable's scale and to the functions' noise.
        record_inner: Whether each row of the history keeps the inner iterates of its subproblem.
        preconditioner: For CG, something like (JJᵀ)⁻¹ up to a factor: an operator, a matrix,
            or a function of x that returns one.
        workers: The processes that evaluate finite differences, −1 for all cores, or a function
            like `map`.
    """

    maxiter: int | None = None
    maxfev: int | None = None
    time_limit: float | None = None
    tol: float | None = None
    feasibility_tol: float | None = None
    aim: float | None = None
    x_scale: str | float | Sequence[float] | None = "auto"
    subsolver: str = "auto"
    hessian: str = "auto"
    penalty_update: str = "dust"
    preset: str | None = None
    rho: float = 1.0
    memory: int | None = None
    verbose: int = 0
    difference_step: float | Sequence[float] | None = None
    record_inner: bool = False
    preconditioner: Any = None
    workers: int | Callable[..., Any] | None = None

    def __new__(cls, /, **settings: Any) -> Options:
        # The generated __init__ would refuse an unknown name too, but without a suggestion.
        refuse_unknown(settings, cls.__dataclass_fields__)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name, field in self.__dataclass_fields__.items():
            value = getattr(self, name)
            if value is field.default:
                continue
            if name in _CHOICES:
                _check_choice(name, value, _CHOICES[name])
            elif isinstance(field.default, bool):
                object.__setattr__(self, name, _checked_flag(name, value))
            elif name == "x_scale" and isinstance(value, str | None):
                _check_choice(name, value, (*_AUTOMATIC_SCALE, "off"))
            elif name == "workers":
                check_workers(value)
            elif name == "preconditioner":
                _check_preconditioner(value)
            else:
                object.__setattr__(self, name, checked_number(name, value))

    @classmethod
    def of(cls, value: Options | Mapping[str, Any] | None) -> Options:
        """Accept an `Options`, a dict with the same names, or None for the defaults."""
        if isinstance(value, cls):
            return value
        if value is None:
            return _DEFAULTS
        if not isinstance(value, Mapping):
            raise TypeError(f"options: expected a dict or psqp.Options, got {type(value).__name__}")
        refuse_unknown(value, cls.__dataclass_fields__)
        return cls(**value)


def refuse_unknown(given: Iterable[Any], known: Collection[str]) -> None:
    """Raise ValueError for the first option in `given` that is not `known`."""
    for name in given:
        if name not in known:
            raise ValueError(
                f"unknown option {name!r}.{suggestion(name, known)} "
                f"The options are {', '.join(Options.__dataclass_fields__)}."
            )


def suggestion(word: Any, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest of `known`, or nothing if none is near."""
    nearest = difflib.get_close_matches(str(word).lower(), list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def _check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        hint = suggestion(value, filter(None, choices))
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"option {name}: expected one of {listed}, got {value!r}.{hint}")


def _check_preconditioner(value: Any) -> None:
    if not (value is None or callable(value) or len(getattr(value, "shape", ())) == 2):
        raise TypeError(
            "option preconditioner: expected a LinearOperator, a matrix or a function of x, "
            f"got {type(value).__name__}"
        )


def check_workers(value: Any) -> None:
    counts = isinstance(value, numbers.Integral) and (int(value) >= 1 or value == -1)
    if not (value is None or counts or callable(value)):
        raise ValueError(
            f"workers: expected a number from 1, -1 for all cores, or a map function, got {value!r}"
        )


def _checked_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"option {name}: expected True or False, got {value!r}")
    return bool(value)


def checked_number(name: str, value: Any) -> Any:
    """Return the option as a plain Python number, or None for an infinite limit."""
    if name in ("difference_step", "x_scale") and np.ndim(value) == 1:
        return tuple(checked_number(name, entry) for entry in value)
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or (isinstance(value, bool) and name != "verbose"):
        raise TypeError(f"option {name}: expected a number, got {value!r}")
    number = float(value)
    if number == math.inf and name in ("maxiter", "maxfev", "time_limit"):
        return None if name != "maxiter" else np.iinfo(np.int64).max
    if name == "maxiter" and number > 0:
        number = float(math.floor(number))  # SLSQP takes 100.1 for 100
    if name == "verbose":
        valid, expected = number in (0, 1, 2), "0, 1 or 2"
    elif name in ("maxiter", "maxfev", "memory"):
        least = 0 if name == "maxiter" else 1
        valid, expected = number.is_integer() and number >= least, f"a whole number from {least}"
    else:
        if not 0 < number < math.inf:
            raise ValueError(f"option {name}: expected a positive finite number, got {value!r}")
        return number
    if not valid:
        raise ValueError(f"option {name}: expected {expected}, got {value!r}")
    return value if type(value) is int else int(number)


_DEFAULTS = Options()
