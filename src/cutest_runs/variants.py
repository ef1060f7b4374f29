"""Variants of a problem, to test that a solver's results do not hang on how it was posed."""

import zlib
from functools import cached_property

import numpy as np

from cutest_runs.problem import CutestProblem, Pattern, Vector, as_vector

__all__ = ["Rescaled", "make_infeasible", "perturb", "rescale"]

# Relative to max(1, |x0|): enough to break a start's symmetry, yet still the same neighbourhood.
PERTURBATION = 0.1
# Factors lie between 10^-3 and 10^3, as when a model mixes metres and millimetres.
SCALE_DECADES = 3.0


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


class Rescaled(_Variant):
    """`original` with f times `objective_scale` and c times `row_scales`.

    The minimisers are the same. Multipliers y of this problem are y·row_scales/objective_scale in
    the original.
    """

    def __init__(self, original: CutestProblem, objective_scale: float, row_scales: Vector) -> None:
        super().__init__(original, original.x0, row_scales * original.cl, row_scales * original.cu)
        self.objective_scale, self.row_scales = objective_scale, row_scales
        self._entry_scales = row_scales[original.jacobian_pattern[0]]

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
