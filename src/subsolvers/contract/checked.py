"""The cheap checks that every estimate of a user's subsolver passes before psqp relies on it."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.subproblem import UNWATCHED, Estimate, Subproblem, Subsolver, Watch

# A multiplier may pass its cap of 1 by this much, through rounding.
_CAP_ROUNDING = 1e-12


class ContractError(ValueError):
    """A subsolver has broken its contract. The message says how."""


class Checked:
    """The subsolver that `make` returns, with its estimates checked and copied.

    Compiled code reads the arrays of an estimate without a look at their type or length.
    """

    def __init__(self, make: Callable[[], Subsolver]) -> None:
        self._solver = make()

    @property
    def name(self) -> str:
        return self._solver.name

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._problem = problem
        self._solver.start(problem, rho, warm)

    def set_rho(self, rho: float) -> None:
        self._solver.set_rho(rho)

    def advance(self, gap: float, watch: Watch = UNWATCHED) -> Estimate:
        given = self._solver.advance(gap, watch)
        try:
            return checked_estimate(given, self._problem)
        except ContractError as error:
            raise ContractError(f"{type(self._solver).__name__}.advance: {error}") from None


def checked_estimate(given: Any, problem: Subproblem) -> Estimate:
    """Return a copy in plain types. Raises ContractError unless it is a feasible pair."""
    if not isinstance(given, Estimate):
        raise ContractError(f"expected an Estimate, got {type(given).__name__}")
    m, n = problem.jacobian.shape
    step, eta = _vector(given, "step", n), _vector(given, "multipliers", m)
    if (outside := problem.domain.distance(step)) > 0.0:
        raise ContractError(f"step must lie in the domain, but is {outside:.3g} outside it")
    if (size := np.abs(eta).max(initial=0.0)) > 1.0 + _CAP_ROUNDING:
        raise ContractError(f"multipliers must lie in [-1, 1], but one has the size {size:.6g}")
    return Estimate(
        step,
        eta,
        _vector(given, "bound_multipliers", n),
        _number(given, "primal"),
        _number(given, "dual"),
        _number(given, "violation"),
        _count(given, "iterations", 1),
        bool(given.final),
        _count(given, "factorizations", 0),
        bool(given.shifted),
    )


def _vector(estimate: Estimate, name: str, size: int) -> Array:
    given = np.asarray(getattr(estimate, name))
    if given.shape != (size,) or given.dtype.kind not in "fiu":
        raise ContractError(
            f"{name} must be real numbers of shape ({size},), got {given.dtype} of {given.shape}"
        )
    if not np.isfinite(given).all():
        raise ContractError(f"{name} must be finite, but holds NaN or inf")
    return np.array(given, dtype=np.float64, order="C")


def _number(estimate: Estimate, name: str) -> float:
    value, unknown = getattr(estimate, name), -math.inf if name == "dual" else None
    if not (isinstance(value, numbers.Real) and (math.isfinite(value) or value == unknown)):
        raise ContractError(
            f"{name} must be a finite number{', or -inf' * bool(unknown)}, got {value!r}"
        )
    return float(value)


def _count(estimate: Estimate, name: str, least: int) -> int:
    value = getattr(estimate, name)
    if not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise ContractError(f"{name} must be a whole number from {least}, got {value!r}")
    return int(value)
