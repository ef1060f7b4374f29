"""A comparison of the user's derivatives with differences, which names the wrong entries."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import OptimizeWarning

from psqp.evaluation import arguments
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.hessian import UserHessian
from psqp.evaluation.patterns import Stack
from psqp.options import Options
from psqp.problem import Problem, as_minimisation
from psqp.scipy_style.minimize import problem_of
from psqp.statement import Statement
from subsolvers.linalg.matrices import Array, Csr, Jacobian

MAX_MISMATCHES = 20

# Columns are tested in at most this many groups, and a group that fails is split in the same way.
# A correct problem of any size then costs a few hundred evaluations.
_GROUPS = 64
_STEP = 1e-4  # relative; long, because extrapolation removes the error of first order
_TOLERANCE = 1e-5  # the relative error that counts as a mistake
_ROUNDINGS = 200  # the error of an extrapolated difference, in roundings of the values
_NUDGE = 1e-2  # how far the default point lies from x0, relatively
_ROUNDED = 1e-6  # how far a given point may lie outside a bound, relatively; it is moved inside
_MINIMIZE = "fun", "x0", "args", "jac", "hess", "hessp", "bounds", "constraints"
_NOTHING = "There is nothing to check: no derivative was given, so psqp takes differences."


class Mismatch(NamedTuple):
    """One wrong entry. `row` is None in the gradient."""

    derivative: str
    row: int | None
    column: int
    given: float
    estimate: float

    def __str__(self) -> str:
        index = self.column if self.row is None else f"{self.row}, {self.column}"
        return (
            f"{self.derivative}[{index}] is {self.given:.8g}, "
            f"but differences give {self.estimate:.8g}"
        )


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """The point checked and the first wrong entries. True if there are none."""

    x: Array
    checked: tuple[str, ...]
    mismatches: tuple[Mismatch, ...]
    statement: Statement | None = field(default=None, compare=False)

    def __bool__(self) -> bool:
        return not self.mismatches

    def __repr__(self) -> str:
        if not self.mismatches:
            return f"No wrong entry in: {', '.join(self.checked)}." if self.checked else _NOTHING
        more = ["There may be more."] if len(self.mismatches) == MAX_MISMATCHES else []
        return "\n".join([*map(self._line, self.mismatches), *more])

    def _line(self, wrong: Mismatch) -> str:
        """Add the user's names, where there are any."""
        known = self.statement
        if known is None or not (known.blocks or known.constraint_names or known.variable_names):
            return str(wrong)
        by = known.name(wrong.column)
        if wrong.row is not None:
            row = known.name(wrong.row + known.n * (wrong.derivative != "hessian"))
            by = f"{row} by {by}"
        return f"{wrong} ({by})"


def check_derivatives(
    problem: Problem | Callable[..., Any] | None = None,
    x: ArrayLike | None = None,
    *more: Any,
    **keywords: Any,
) -> DerivativeReport:
    """Compare the gradient, the Jacobian and the Hessian with differences inside the bounds.

    Takes a `Problem` and a point x, or else the arguments of `minimize`. The default point lies
    near x0, because mistakes hide at the zeros and ones of a typical start. A point that is outside
    a bound by rounding is moved onto it.
    The Hessian is checked at random multipliers, and only if the first derivatives are right. An
    operator's `rmatvec` is checked against its `matvec`. Fixed variables are left out.
    """
    if isinstance(problem, Problem) and not (more or keywords):
        report = _check(problem, x)
    elif callable(problem) or (problem is None and keywords):
        given = dict(zip(_MINIMIZE, (problem, x, *more), strict=False)) | keywords
        for name in given.keys() - {*_MINIMIZE, "method", "tol", "callback", "options"}:
            raise TypeError(f"{name}: expected one of minimize's arguments")
        report = _check_as_minimize({name: given[name] for name in _MINIMIZE if name in given})
    else:
        raise TypeError(
            "problem: expected a psqp.Problem alone, or a function with the other arguments of "
            f"minimize, got {type(problem).__name__}"
        )
    if not report.checked:
        warnings.warn(_NOTHING, OptimizeWarning, stacklevel=2)
    return report


def _check_as_minimize(given: dict[str, Any]) -> DerivativeReport:
    """`minimize` uses Hessians only if every part has one, so the objective's is checked alone."""
    problem = problem_of(**given)
    report = _check(problem, None)
    if report and problem.hessian is None and any(callable(given.get(k)) for k in _MINIMIZE[4:6]):
        given.pop("constraints", None)
        alone = _check(problem_of(**given), None)
        return replace(alone, checked=(*report.checked, "hessian"))
    return report


def _check(problem: Problem, x: ArrayLike | None) -> DerivativeReport:
    evaluator = Evaluator(problem, Options(hessian="lbfgs"))
    evaluator.refine_differences()
    random = np.random.default_rng(0)
    point = _point(evaluator, x, random)
    f, c = evaluator.values(point)
    if not (np.isfinite(f) and np.isfinite(c).all()):
        raise ValueError("x: expected a point where the functions are finite, got NaN or inf there")
    gradient, jacobian = evaluator.derivatives(point, f, c)
    comparison = _Comparison(point, _steps(evaluator, point, _STEP, random), evaluator.precision)

    given = ~evaluator.differenced
    checked = ["gradient"] * bool(evaluator.has_objective and given[0])
    checked += ["jacobian"] * bool(given[1:].any())
    found = _check_first(evaluator, comparison, gradient, jacobian) if checked else []
    if not found and not isinstance(jacobian, Csr):
        found = _check_transpose(jacobian, random)
    if not found and (hessian := as_minimisation(problem).hessian) is not None:
        arguments.function("hessian", hessian)
        found = _check_hessian(evaluator, UserHessian(hessian, evaluator.n), comparison, random)
        checked.append("hessian")
    return DerivativeReport(point, tuple(checked), tuple(found), evaluator.statement)


@dataclass(frozen=True)
class _Comparison:
    x: Array
    steps: Array  # signed, and zero for a fixed variable
    precision: float

    def mismatches(
        self, function: Callable[[Array], Array], matrix: Jacobian, noise: float = 0.0
    ) -> list[tuple[int, int, float, float]]:
        """List (row, column, given, estimate) where `matrix` is not the function's derivative.

        `noise` is the absolute error of the function's values beyond their rounding.
        """
        base = function(self.x)

        def search(columns: NDArray[np.intp]) -> Iterator[tuple[int, int, float, float]]:
            for group in np.array_split(columns, min(len(columns), _GROUPS)):
                direction = np.zeros(len(self.x))
                direction[group] = self.steps[group]
                given = _product(matrix, direction)
                estimate, error = self._estimate(function, base, direction, noise)
                # In a group, the other columns' share must not hide one wrong entry.
                allowed = error + _TOLERANCE / len(group) * np.abs(estimate)
                wrong = np.flatnonzero(~(np.abs(given - estimate) <= allowed))
                if len(group) == 1:
                    step = self.steps[group[0]]
                    for row in wrong.tolist():
                        slopes = float(given[row] / step), float(estimate[row] / step)
                        yield row, int(group[0]), slopes[0] + 0.0, slopes[1] + 0.0
                elif len(wrong):
                    yield from search(group)

        free = np.flatnonzero(self.steps)
        return sorted(islice(search(free), MAX_MISMATCHES)) if len(free) else []

    def _estimate(
        self, function: Callable[[Array], Array], base: Array, direction: Array, noise: float
    ) -> tuple[Array, Array]:
        """Return the derivative along `direction` by Richardson's rule, and its error."""
        whole, half, quarter = (
            (function(self.x + part * direction) - base) / part for part in (1.0, 0.5, 0.25)
        )
        coarse, fine = 2 * half - whole, 2 * quarter - half
        # A value near zero may be the difference of terms as large as x times their slope.
        magnitude = np.maximum(np.abs(base) + np.abs(whole) / _STEP, _STEP)
        return fine, 2 * np.abs(fine - coarse) + _ROUNDINGS * (self.precision * magnitude + noise)


def _product(matrix: Jacobian, direction: Array) -> Array:
    """Multiply, and keep a NaN in one column from spreading to the tests of the others."""
    if isinstance(matrix, Csr):
        matrix = matrix.with_data(np.where(direction[matrix.indices] != 0, matrix.data, 0.0))
    return matrix.matvec(direction)


def _check_first(
    evaluator: Evaluator, comparison: _Comparison, gradient: Array, jacobian: Jacobian
) -> list[Mismatch]:
    found = comparison.mismatches(
        lambda at: np.append(*evaluator.values(at)),
        Stack(evaluator.n)([Csr.of(gradient[None]), jacobian]),
    )
    return [
        Mismatch("jacobian", row - 1, column, *slopes)
        if row
        else Mismatch(
            "gradient", None, column, evaluator.sign * slopes[0], evaluator.sign * slopes[1]
        )
        for row, column, *slopes in found
    ]


def _check_hessian(
    evaluator: Evaluator, given: UserHessian, comparison: _Comparison, random: np.random.Generator
) -> list[Mismatch]:
    y, weight = random.uniform(0.5, 1.5, evaluator.m), random.uniform(0.5, 0.9)
    free = comparison.steps != 0

    def lagrangian_gradient(at: Array) -> Array:
        gradient, jacobian = evaluator.derivatives(at, *evaluator.values(at))
        return np.where(free, weight * gradient + jacobian.rmatvec(y), 0.0)

    hessian = given(comparison.x, y, weight)
    hessian = hessian.with_data(np.where(free.repeat(np.diff(hessian.indptr)), hessian.data, 0.0))
    noise = 0.0
    if evaluator.uses_differences:
        noise = (
            evaluator.precision ** (2 / 3)
            * np.abs(np.append(*evaluator.values(comparison.x))).sum()
        )
    found = comparison.mismatches(lagrangian_gradient, hessian, noise)
    return [Mismatch("hessian", *entry) for entry in found]


def _check_transpose(jacobian: Jacobian, random: np.random.Generator) -> list[Mismatch]:
    """Test ⟨u, Jv⟩ = ⟨Jᵀu, v⟩, and halve u and v down to one entry where it fails."""
    m, n = jacobian.shape
    vectors = [random.uniform(0.5, 1.5, m), random.uniform(0.5, 1.5, n)]

    def gap(u: Array, v: Array) -> float:
        return float(abs(u @ jacobian.matvec(v) - jacobian.rmatvec(u) @ v))

    scale = np.abs(jacobian.matvec(vectors[1])).mean()
    if gap(*vectors) <= _TOLERANCE * scale:
        return []
    for side in (0, 1):
        while len(support := np.flatnonzero(vectors[side])) > 1:
            halves = []
            for dropped in np.array_split(support, 2):
                half = [vector.copy() for vector in vectors]
                half[side][dropped] = 0.0
                halves.append(half)
            vectors = max(halves, key=lambda half: gap(*half))
    u, v = (np.sign(vector) for vector in vectors)
    row, column = int(u.argmax()), int(v.argmax())
    entries = float(jacobian.rmatvec(u)[column]), float(jacobian.matvec(v)[row])
    return [Mismatch("jacobian.rmatvec", row, column, *entries)]


def _point(evaluator: Evaluator, x: ArrayLike | None, random: np.random.Generator) -> Array:
    if x is None:
        return evaluator.x0 + _steps(evaluator, evaluator.x0, _NUDGE, random)
    point = arguments.point("x", x, evaluator.n)
    inside = point.clip(evaluator.xl, evaluator.xu)
    outside = np.abs(point - inside) > _ROUNDED * np.maximum(1.0, np.abs(inside))
    if outside.any():
        index = outside.argmax()
        raise ValueError(f"x: expected a point in the bounds, got {point[index]} at index {index}")
    return inside


def _steps(evaluator: Evaluator, x: Array, size: float, random: np.random.Generator) -> Array:
    """Return uneven steps towards the farther bound, at most half way there."""
    above, below = evaluator.xu - x, x - evaluator.xl
    scale = np.maximum(np.abs(x), np.minimum(1.0, above + below))
    length = np.minimum(size * scale, np.maximum(above, below) / 2)
    length *= random.uniform(0.5, 1.0, len(x))
    return np.asarray((x + np.where(above >= below, length, -length)) - x)
