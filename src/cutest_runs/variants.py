"""Variants of a problem, to test that a solver's results do not hang on how it was posed."""

import zlib
from functools import cached_property

import numpy as np

from cutest_runs.problem import CutestProblem, Pattern, Vector, as_vector

__all__ = ["Rescaled", "make_infeasible", "perturb", "rescale", "shift"]

# Relative to max(1, |x0|): enough to break a start's symmetry, yet still the same neighbourhood.
PERTURBATION = 0.1
# Factors lie between 10^-3 and 10^3, as when a model mixes metres and millimetres.
SCALE_DECADES = 3.0
# Units differ by up to these powers of ten, as moles do from micromoles and cents from millions.
VARIABLE_DECADES, ROW_DECADES, OBJECTIVE_DECADES = 4.0, 4.0, 6.0
# Origins move by up to this power of ten, as those of dates and of map coordinates do.
SHIFT_DECADES = 5.0


def perturb(problem: CutestProblem, seed: int) -> CutestProblem:
    """The problem from a random start in the bounds, within 0.1·max(1, |x0|) of x0's projection."""
    centre = np.clip(problem.x0, problem.xl, problem.xu)
    radius = PERTURBATION * np.maximum(1.0, np.abs(centre))
    # Drawing inside the box, not clipping to it, also moves the variables that start on a bound.
    low, high = np.maximum(centre - radius, problem.xl), np.minimum(centre + radius, problem.xu)
    start = low + (high - low) * _generator("perturb", problem, seed).random(problem.n)
    return _Variant(problem, np.clip(start, problem.xl, problem.xu), problem.cl, problem.cu)


def rescale(problem: CutestProblem, seed: int) -> "Rescaled":
    """The problem with f and each row (limits too) times log-uniform factors in [1e-3, 1e3]."""
    generator = _generator("rescale", problem, seed)
    factors = 10.0 ** generator.uniform(-SCALE_DECADES, SCALE_DECADES, problem.m + 1)
    return Rescaled(problem, float(factors[0]), factors[1:])


def change_units(problem: CutestProblem, seed: int) -> "InOtherUnits":
    """The problem in z, where x = D·z, with f and each row (limits too) times a factor.

    Each Dⱼ and each row's factor is log-uniform in [1e-4, 1e4], and f's in [1e-6, 1e6].
    """
    generator = _generator("units", problem, seed)
    units = 10.0 ** generator.uniform(-VARIABLE_DECADES, VARIABLE_DECADES, problem.n)
    row_scales = 10.0 ** generator.uniform(-ROW_DECADES, ROW_DECADES, problem.m)
    objective_scale = 10.0 ** generator.uniform(-OBJECTIVE_DECADES, OBJECTIVE_DECADES)
    return InOtherUnits(problem, objective_scale, row_scales, units)


def shift(problem: CutestProblem, seed: int) -> "Shifted":
    """The problem with a constant added to each variable and to f.

    Each constant has a random sign, and a magnitude that is log-uniform in [1, 1e5].
    """
    generator, count = _generator("shift", problem, seed), problem.n + 1
    signs = generator.choice([-1.0, 1.0], count)
    shifts = signs * 10.0 ** generator.uniform(0.0, SHIFT_DECADES, count)
    return Shifted(problem, shifts[1:], float(shifts[0]))


def without_derivatives(problem: CutestProblem) -> CutestProblem:
    """The problem with only its values on offer to a solver."""
    variant = _Variant(problem, problem.x0, problem.cl, problem.cu)
    variant.provides = frozenset()
    return variant


def make_infeasible(problem: CutestProblem) -> CutestProblem:
    """The problem with two last rows that contradict each other: x₁ ≤ 0 and x₁ ≥ 1."""
    cl, cu = np.append(problem.cl, [-np.inf, 1.0]), np.append(problem.cu, [0.0, np.inf])
    return _Infeasible(problem, problem.x0, cl, cu)


def _generator(purpose: str, problem: CutestProblem, seed: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer, got {seed!r}")
    # Python's own hash of a string changes from one process to the next.
    return np.random.default_rng([seed, zlib.crc32(f"{purpose} {problem.name}".encode())])


class _Variant(CutestProblem):
    """Another problem's functions, with a start and row limits of its own."""

    def __init__(self, original: CutestProblem, x0: Vector, cl: Vector, cu: Vector) -> None:
        super().__init__(original.name, x0, original.xl, original.xu, cl, cu)
        # A finite limit stays finite, even if scaled past SIF's infinity.
        self.cl, self.cu = cl.copy(), cu.copy()
        self.xl, self.xu = original.xl.copy(), original.xu.copy()
        self.provides, self.maximize = original.provides, original.maximize
        self.original = original

    @property
    def jacobian_pattern(self) -> Pattern:
        return self.original.jacobian_pattern

    @property
    def hessian_pattern(self) -> Pattern:
        return self.original.hessian_pattern

    def objective(self, x: Vector) -> float:
        return self.original.objective(x)

    def gradient(self, x: Vector) -> Vector:
        return self.original.gradient(x)

    def constraints(self, x: Vector) -> Vector:
        return self.original.constraints(x)

    def jacobian(self, x: Vector) -> Vector:
        return self.original.jacobian(x)

    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        return self.original.hessian(x, y, weight)

    def constraint_gradient(self, x: Vector, y: Vector) -> Vector:
        return self.original.constraint_gradient(x, y)


class Rescaled(_Variant):
    """`original` with f times `objective_scale` and c times `row_scales`.

    The minimisers are the same. Multipliers y of this problem are y·row_scales/objective_scale in
    the original.
    """

    def __init__(self, original: CutestProblem, objective_scale: float, row_scales: Vector) -> None:
        super().__init__(original, original.x0, row_scales * original.cl, row_scales * original.cu)
        self.objective_scale, self.row_scales = objective_scale, row_scales

    @cached_property
    def _entry_scales(self) -> Vector:
        return self.row_scales[self.jacobian_pattern[0]]

    def objective(self, x: Vector) -> float:
        return self.objective_scale * self.original.objective(x)

    def gradient(self, x: Vector) -> Vector:
        return self.objective_scale * self.original.gradient(x)

    def constraints(self, x: Vector) -> Vector:
        return self.row_scales * self.original.constraints(x)

    def jacobian(self, x: Vector) -> Vector:
        return self._entry_scales * self.original.jacobian(x)

    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        y = self.row_scales * as_vector(y, self.m, "y")
        return self.original.hessian(x, y, self.objective_scale * weight)

    def constraint_gradient(self, x: Vector, y: Vector) -> Vector:
        return self.original.constraint_gradient(x, self.row_scales * y)


class InOtherUnits(Rescaled):
    """A rescaled problem whose variables are z = x/`units`."""

    def __init__(
        self, original: CutestProblem, objective_scale: float, row_scales: Vector, units: Vector
    ) -> None:
        super().__init__(original, objective_scale, row_scales)
        self.units = units
        # Bounds are rounded inwards, so that a z within them never gives an x outside the old ones.
        lower, upper = original.xl / units, original.xu / units
        self.xl = np.where(units * lower < original.xl, np.nextafter(lower, np.inf), lower)
        self.xu = np.where(units * upper > original.xu, np.nextafter(upper, -np.inf), upper)
        self.xl = np.minimum(self.xl, self.xu)  # A fixed variable stays fixed.
        self.x0 = np.select(
            [original.x0 == original.xl, original.x0 == original.xu],
            [self.xl, self.xu],
            original.x0 / units,
        )

    def to_original(self, z: Vector, y: Vector) -> tuple[Vector, Vector]:
        """A point of this problem and its multipliers, in the units of `original`."""
        return self.units * z, y * self.row_scales / self.objective_scale

    @cached_property
    def _entry_scales(self) -> Vector:
        rows, columns = self.jacobian_pattern
        return self.row_scales[rows] * self.units[columns]

    @cached_property
    def _hessian_scales(self) -> Vector:
        rows, columns = self.hessian_pattern
        return self.units[rows] * self.units[columns]

    def objective(self, x: Vector) -> float:
        return super().objective(self.units * x)

    def gradient(self, x: Vector) -> Vector:
        return self.units * super().gradient(self.units * x)

    def constraints(self, x: Vector) -> Vector:
        return super().constraints(self.units * x)

    def jacobian(self, x: Vector) -> Vector:
        return super().jacobian(self.units * x)

    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        return self._hessian_scales * super().hessian(self.units * x, y, weight)

    def constraint_gradient(self, x: Vector, y: Vector) -> Vector:
        return self.units * super().constraint_gradient(self.units * x, y)


class Shifted(_Variant):
    """`original` in the variables z = x + `origin`, with `constant` added to f."""

    def __init__(self, original: CutestProblem, origin: Vector, constant: float) -> None:
        super().__init__(original, original.x0 + origin, original.cl, original.cu)
        self.origin, self.constant = origin, constant
        self.xl, self.xu = original.xl + origin, original.xu + origin

    def to_original(self, z: Vector, y: Vector) -> tuple[Vector, Vector]:
        """A point of this problem and its multipliers, as those of `original`."""
        return self._x(z), y

    def _x(self, z: Vector) -> Vector:
        """Undo the shift. Its rounding must not take a point within the bounds out of them."""
        x, inside = z - self.origin, (self.xl <= z) & (z <= self.xu)
        return np.where(inside, np.clip(x, self.original.xl, self.original.xu), x)

    def objective(self, x: Vector) -> float:
        return super().objective(self._x(x)) + self.constant

    def gradient(self, x: Vector) -> Vector:
        return super().gradient(self._x(x))

    def constraints(self, x: Vector) -> Vector:
        return super().constraints(self._x(x))

    def jacobian(self, x: Vector) -> Vector:
        return super().jacobian(self._x(x))

    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        return super().hessian(self._x(x), y, weight)

    def constraint_gradient(self, x: Vector, y: Vector) -> Vector:
        return super().constraint_gradient(self._x(x), y)


class _Infeasible(_Variant):
    @cached_property
    def jacobian_pattern(self) -> Pattern:
        rows, columns = self.original.jacobian_pattern
        return np.append(rows, [self.m - 2, self.m - 1]), np.append(columns, [0, 0])

    def constraints(self, x: Vector) -> Vector:
        return np.concatenate((self.original.constraints(x), (x[0], x[0])))

    def jacobian(self, x: Vector) -> Vector:
        return np.concatenate((self.original.jacobian(x), (1.0, 1.0)))

    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        return self.original.hessian(x, y[:-2], weight)

    def constraint_gradient(self, x: Vector, y: Vector) -> Vector:
        return CutestProblem.constraint_gradient(self, x, y)
