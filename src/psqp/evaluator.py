"""The solver's only way to the user's functions: checked, counted and never repeated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from psqp import checks
from psqp.derivatives import Derivatives
from psqp.functions import Blocks, Function, Names, Objective
from psqp.options import Options
from psqp.patterns import FULL_PATTERN_ENTRIES, Pattern, matrix_of
from psqp.problem import Problem
from subsolvers.matrices import Array, Csr, Jacobian

# Forming a Hessian from products takes n of them an iteration, which pays only for small n.
MAX_OPERATOR_HESSIAN = 200

# Points are remembered up to about this many numbers: a whole run of a small problem, and only
# the current iterate and its last trial points of a large one.
_REMEMBERED_NUMBERS = 1_000_000
_LEAST_REMEMBERED = 3
_NUMBERS_A_RECORD = 100  # what Python's own objects take


class BudgetExhausted(Exception):
    """One more evaluation would pass `Options.maxfev`."""


@dataclass(slots=True)
class _Point:
    f: float
    c: Array
    gradient: Array | None  # if the objective returns it with f


class Evaluator:
    """A checked `Problem`. Making one evaluates the functions at x0, to find m.

    Arrays that it returns are fresh, contiguous float64, except that the Jacobian of linear
    constraints is one shared object. Values that are not finite are returned as they are.

    Attributes:
        n, m: The numbers of variables and of constraint rows.
        x0, xl, xu, cl, cu: The start, inside the box, and the limits, with ±inf for none.
        has_objective, has_hessian: Whether there is an f, and a Hessian that the options allow.
        linear: Whether there are constraints, and all of them are affine.
        uses_differences: Whether some derivative has the error of finite differences.
        nfev, njev, nhev: The points at which values (for differences too), first derivatives and
            Hessians were computed.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem: expected a psqp.Problem, got {type(problem).__name__}")
        start = checks.point("x0", problem.x0)
        self.n = len(start)
        self.xl, self.xu = checks.limits(("xl", "xu"), problem.xl, problem.xu, self.n)
        self.x0 = np.minimum(np.maximum(start, self.xl), self.xu)
        self._objective, self._blocks = _objective_of(problem), _blocks_of(problem)
        self._hessian: Any = _hessian_of(problem, options)
        self.has_objective = self._objective is not None
        self.nfev = self.njev = self.nhev = 0
        self._maxfev = options.maxfev
        self._points: dict[bytes, _Point] = {}
        self._derived: dict[bytes, tuple[Array, Jacobian]] = {}
        self._capacity = _LEAST_REMEMBERED

        self.m = len(self.values(self.x0)[1])
        self._capacity = _capacity(2 * self.n + self.m, _LEAST_REMEMBERED)
        self.cl, self.cu = _limits_of(self._blocks)
        self.linear = self.m > 0 and all(block.linear for block in self._blocks)
        box = self.xl, self.xu
        self._derivatives = Derivatives(
            self._objective, self._blocks, box, options.difference_step, self._count_point
        )
        self.uses_differences = self._derivatives.uses_differences

        self._hessian_pattern: Pattern | None = None
        self._last_hessian: tuple[Any, Csr] | None = None
        self._triangles_checked = False
        self.has_hessian = self._hessian is not None
        if self.has_hessian and options.hessian == "auto" and self.n > MAX_OPERATOR_HESSIAN:
            self.has_hessian = self._hessian_is_matrix()

    def values(self, x: Array) -> tuple[float, Array]:
        """Return f(x) and c(x)."""
        point = self._point(x, _key(x))
        return point.f, point.c.copy()

    def derivatives(self, x: Array, f: float, c: Array) -> tuple[Array, Jacobian]:
        """Return ∇f(x) and J(x), given what `values` returned at x."""
        key = _key(x)
        known = self._derived.get(key)
        if known is None:
            joint = self._objective is not None and self._objective.derivative is True
            known = self._derivatives(x, f, c, self._point(x, key).gradient if joint else None)
            self.njev += 1
            entries = len(known[1].data) if isinstance(known[1], Csr) else _REMEMBERED_NUMBERS
            _remember(self._derived, key, known, _capacity(2 * self.n + entries, 1))
        gradient, jacobian = known
        if isinstance(jacobian, Csr) and not self.linear:
            jacobian = jacobian.with_data(jacobian.data.copy())
        return gradient.copy(), jacobian

    def hessian(self, x: Array, y: Array, weight: float) -> Csr:
        """Return the whole symmetric matrix weight·∇²f(x) + Σ y_i·∇²c_i(x)."""
        key = _key(x), _key(y), weight
        if self._last_hessian is None or self._last_hessian[0] != key:
            self._last_hessian = key, self._conform_hessian(self._call_hessian(x, y, weight))
        matrix = self._last_hessian[1]
        return matrix.with_data(matrix.data.copy())

    def refine_differences(self) -> bool:
        """Go from forward to central differences. Return False if there is nothing to refine."""
        refined = self._derivatives.refine()
        if refined:
            self._derived.clear()
        return refined

    def _point(self, x: Array, key: bytes) -> _Point:
        point = self._points.get(key)
        if point is None:
            self._count_point()
            f, gradient = (0.0, None) if self._objective is None else self._objective.value(x)
            c = self._blocks[0].values(x) if len(self._blocks) == 1 else self._blocks(x)
            point = _Point(f, c, gradient)
            _remember(self._points, key, point, self._capacity)
        return point

    def _count_point(self) -> None:
        if self.nfev == self._maxfev:
            raise BudgetExhausted(f"maxfev = {self._maxfev} evaluations are used up")
        self.nfev += 1

    def _call_hessian(self, x: Array, y: Array, weight: float) -> Any:
        self.nhev += 1
        return self._hessian(x.copy(), y.copy(), weight)

    def _hessian_is_matrix(self) -> bool:
        y = np.zeros(self.m)
        matrix = self._call_hessian(self.x0, y, 1.0)
        if isinstance(matrix, LinearOperator):
            return False
        self._last_hessian = (_key(self.x0), _key(y), 1.0), self._conform_hessian(matrix)
        return True

    def _conform_hessian(self, returned: Any) -> Csr:
        if self._hessian_pattern is None:
            full = self.n**2 <= FULL_PATTERN_ENTRIES
            self._hessian_pattern = Pattern("hessian", (self.n, self.n), full=full, symmetric=True)
        if isinstance(returned, LinearOperator):
            returned = matrix_of(returned)
        matrix = self._hessian_pattern.conform(returned)
        if self.nhev <= _HESSIANS_CHECKED and not self._triangles_checked:
            self._triangles_checked = _check_triangles(matrix)
        return matrix


# The first Hessian, at y = 0, often lacks the constraints' entries, so look at the next ones too.
_HESSIANS_CHECKED = 3
# An entry this far below the largest may be rounding, whose mirror image can well be zero.
_NEGLIGIBLE = 1e-8


def _check_triangles(matrix: Csr) -> bool:
    """Refuse a lone triangle, which Ipopt takes. Return whether there was anything to check."""
    rows = np.repeat(np.arange(matrix.columns), np.diff(matrix.indptr))
    sizes = np.abs(matrix.data)
    sides = [sizes[side].max(initial=0) for side in (matrix.indices < rows, matrix.indices > rows)]
    if min(sides) == 0 and max(sides) > _NEGLIGIBLE * sizes.max(initial=0):
        raise ValueError("hessian: expected the whole symmetric matrix, got one triangle")
    return bool(min(sides) > 0)


def _key(x: Array) -> bytes:
    return (x + 0.0).tobytes()  # The sum turns −0.0 into 0.0.


def _capacity(numbers: int, least: int) -> int:
    return max(least, _REMEMBERED_NUMBERS // (numbers + _NUMBERS_A_RECORD))


def _remember(memory: dict[bytes, Any], key: bytes, value: Any, capacity: int) -> None:
    memory[key] = value
    if len(memory) > capacity:
        del memory[next(iter(memory))]


def _objective_of(problem: Problem) -> Objective | None:
    if isinstance(problem.objective, Objective):
        return problem.objective
    if problem.objective is None:
        if callable(problem.gradient):
            raise ValueError("gradient: expected None, because there is no objective")
        return None
    return Objective(Names("objective", "gradient"), problem.objective, problem.gradient)


def _blocks_of(problem: Problem) -> Blocks:
    if isinstance(problem.constraints, Blocks):
        return problem.constraints
    if problem.constraints is None:
        for name in ("cl", "cu"):
            if getattr(problem, name) is not None and np.size(getattr(problem, name)):
                raise ValueError(f"{name}: expected None, because there are no constraints")
        return Blocks()
    names = Names("constraints", "jacobian")
    block = Function(
        names,
        problem.constraints,
        problem.jacobian,
        problem.cl,
        problem.cu,
        problem.jacobian_sparsity,
        problem.linear,
    )
    if problem.cl is None and problem.cu is None:
        raise ValueError("constraints: expected limits in cl or cu, got None for both")
    return Blocks([block])


def _hessian_of(problem: Problem, options: Options) -> Any:
    if problem.hessian is not None:
        checks.function("hessian", problem.hessian)
    elif options.hessian == "exact":
        raise ValueError('option hessian: "exact" needs Problem.hessian, which is None')
    return None if options.hessian == "lbfgs" else problem.hessian


def _limits_of(blocks: Blocks) -> tuple[Array, Array]:
    lower, upper = [np.empty(0)], [np.empty(0)]
    for block in blocks:
        names = block.names.lower, block.names.upper
        low, high = checks.limits(names, block.lower, block.upper, block.size or 0)
        lower.append(low)
        upper.append(high)
    return np.concatenate(lower), np.concatenate(upper)
