"""The solver's settings, and their checks."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from subsolvers.penalty_rules import PenaltyRule
    from subsolvers.subproblem import Subsolver

# What None means for `tol` without a preset, and for `feasibility_tol`.
DEFAULT_TOL, DEFAULT_FEASIBILITY_TOL = 1e-6, 1e-7
_AUTOMATIC_SCALE = None, "auto", "jac"  # the first and the last are SciPy's words for it

_CHOICES: dict[str, tuple[str | None, ...]] = {
    "subsolver": ("auto", "cd", "irwa", "adal", "al", "thesis-irwa", "thesis-adal"),
    "hessian": ("auto", "lbfgs", "exact"),
    "penalty_update": ("dust", "steering", "fixed"),
    "preset": (None, "thesis"),
}
# The options that also take a class of the user's, with the interface that it must implement.
OWN_CLASSES = {"subsolver": "Subsolver", "penalty_update": "PenaltyRule"}
_WITHOUT_PRECONDITIONER = "cd", "al", "thesis-irwa", "thesis-adal"


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of `solve`. Every value is checked when the object is made.

    Attributes:
        maxiter: The most iterations. None means 3000, or 100 with the thesis preset.
        maxfev: The most points at which the functions are evaluated, differences included.
        time_limit: The most seconds.
        tol: The relative fall of f that a solution may have left. None means 1e-6, or 1e-3 with
            the thesis preset. If it is set, a success also has an `optimality` of at most this.
        feasibility_tol: The tolerance on the constraints. None means 1e-7. If it is set, a success
            has a `constr_violation` of at most this.
        aim: Once the tolerances hold, the run goes on towards this for as long as progress lasts.
            It is a success whether or not it gets there.
        x_scale: The typical magnitude of the variables, one number or one a variable. "auto" finds
            it from the problem, and "off" scales neither variables nor functions.
        subsolver: "auto", "cd", "irwa", "adal", "al", "thesis-irwa", "thesis-adal", or a class
            that implements `subsolvers.Subsolver`.
        hessian: "lbfgs", "exact", or "auto" for exact Hessians where the problem has them.
        penalty_update: "dust", "steering", "fixed", or a subclass of `subsolvers.PenaltyRule`.
        beta_phi: The share of the best possible decrease from which DUST counts a step as nearly
            optimal. None leaves this and the next three to the preset.
        beta_v: The share of the best possible decrease in violation that such a step must give.
        theta: The factor by which rho falls if it does not.
        omega: The first ω, which keeps those two shares defined at a feasible point.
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
    subsolver: str | Callable[[], Subsolver] = "auto"
    hessian: str = "auto"
    penalty_update: str | Callable[[], PenaltyRule] = "dust"
    beta_phi: float | None = None
    beta_v: float | None = None
    theta: float | None = None
    omega: float | None = None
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
            if name in OWN_CLASSES and not isinstance(value, str):
                _check_own_class(name, value)
            elif name in _CHOICES:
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
        self._check_combination()

    def _check_combination(self) -> None:
        by_preset = self.preset == "thesis" and self.subsolver == "auto"
        subsolver = "cd" if by_preset else self.subsolver
        culprit = "the preset thesis uses the subsolver cd, which" if by_preset else repr(subsolver)
        if subsolver == "cd" and self.hessian == "exact":
            raise ValueError(
                f"option subsolver: {culprit} needs the L-BFGS Hessian; "
                "with hessian='exact' choose 'al', 'irwa' or 'adal'"
            )
        if subsolver in _WITHOUT_PRECONDITIONER and self.preconditioner is not None:
            raise ValueError(
                f"option subsolver: {culprit} takes no preconditioner; choose 'irwa' or 'adal'"
            )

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


def _check_own_class(name: str, value: Any) -> None:
    """Make one object of the class, or of a function such as its `partial`, and look at that."""
    from subsolvers.penalty_rules import PenaltyRule

    expected = (
        f"option {name}: expected one of {', '.join(map(repr, _CHOICES[name]))}, "
        f"or a class that implements subsolvers.{OWN_CLASSES[name]}, got {value!r}"
    )
    if not callable(value):
        raise TypeError(f"{expected}. Give the class itself, since each run makes its own objects")
    try:
        inspect.signature(value).bind()
    except TypeError as error:
        raise TypeError(f"{expected}, which cannot be called without arguments: {error}") from None
    made = value()
    if name == "subsolver":
        lacking = [part for part in ("start", "advance", "set_rho") if not hasattr(made, part)]
    elif isinstance(made, PenaltyRule):
        lacking = ["new_rho"] * (type(made).new_rho is PenaltyRule.new_rho)
    else:
        raise TypeError(f"{expected}, which is no subclass of it")
    lacking += ["text as its name"] * (not isinstance(getattr(made, "name", None), str))
    if lacking:
        raise TypeError(f"{expected}, which has no {' and no '.join(lacking)}")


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
    elif name in ("beta_phi", "beta_v", "theta"):
        valid, expected = 0 < number < 1, "a number above 0 and below 1"
    elif name == "omega":
        valid, expected = 0 <= number < math.inf, "a finite number from 0"
    else:
        valid, expected = 0 < number < math.inf, "a positive finite number"
    if not valid:
        raise ValueError(f"option {name}: expected {expected}, got {value!r}")
    if name not in ("verbose", "maxiter", "maxfev", "memory"):
        return number
    return value if type(value) is int else int(number)


_DEFAULTS = Options()
