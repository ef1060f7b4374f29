"""A solution with its second derivatives, its errors and its active limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from psqp.analysis.kkt import Kkt, Limits, Resolution, as_sparse, with_bounds
from psqp.analysis.rates import EPSILON, FIRST_STEP, SURE, Samples
from psqp.analysis.sampling import central, fitted_lengths, sampler, samples_at
from psqp.analysis.second_derivatives import Hessian, differenced_hessian
from psqp.dependence import dependencies, without_vanishing
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.hessian import UserHessian
from psqp.evaluation.point import Point, evaluate
from psqp.problem import Problem, as_minimisation
from subsolvers.linalg.matrices import Array, Csr, Mask

_SOLVERS_ERROR = 1e-5  # of its multipliers, as a share of the terms that they balance
# A result with a larger relative error is not one of this problem.
_SOLVED = 1e-3


@dataclass(frozen=True)
class Solution:
    """A point with its multipliers, and all that is measured there.

    Attributes:
        w: The multipliers of the bounds and then of the rows.
        sizes, lengths: The rough sizes, and the ones that fit the differences.
        noise, clear: Those of `Samples`, for the Lagrangian's gradient, c and f.
        blur: The error of x.
        force_error: That of the multipliers, as a share of the terms that they balance.
    """

    problem: Problem
    evaluator: Evaluator
    point_at: Callable[[Array], Point | None]
    point: Point
    w: Array
    sizes: Array
    lengths: Array
    noise: Array
    clear: Array
    hessian: Hessian
    blur: Array
    force_error: float = _SOLVERS_ERROR

    @classmethod
    def at(cls, problem: Problem, x: Array, w: Array, sizes: Array) -> "Solution":
        n, lengths = len(x), fitted_lengths(problem, x, sizes)
        evaluator = central(problem, x, lengths)
        x, y, box = evaluator.x0, w[n:], (evaluator.xl, evaluator.xu)
        if evaluator.m != len(y):
            raise ValueError(f"result: expected {evaluator.m} constraint rows, got {len(y)}")
        if (point := evaluate(evaluator, x)) is None:
            raise ValueError("result: expected a point where the functions are finite")
        # Terms that vanish at x do not vanish a step away.
        away = FIRST_STEP * np.minimum(lengths, sizes)
        reach = np.abs(x) + away * ((x == 0.0) | (x == box[0]) | (x == box[1]))
        point_at = sampler(problem, evaluator, lengths)
        values, base, noise, clear = samples_at(point_at, evaluator, point, y, reach, sizes)
        if (given := as_minimisation(problem).hessian) is None:
            slopes = Samples(lambda at: values(at)[:n], base[:n], noise[:n], clear[:n])
            hessian = differenced_hessian(slopes, x, as_sparse(point.jacobian), box, sizes)
        else:
            H = UserHessian(given, n)(x, y, 1.0).to_scipy()
            hessian = Hessian(H, EPSILON * abs(H), np.zeros(n))
        noise[:n] += evaluator.precision * np.nan_to_num(abs(hessian.matrix) @ reach, posinf=0.0)
        blur = np.spacing(np.abs(x))
        return cls(
            problem, evaluator, point_at, point, w, sizes, lengths, noise, clear, hessian, blur
        )

    def measured_again(self, w: Array) -> "Solution":
        """Return it with these multipliers, and with the Hessian of this very point."""
        fresh = Solution.at(self.problem, self.point.x, w, self.sizes)
        return replace(fresh, blur=self.blur, force_error=self.force_error)

    @cached_property
    def J(self) -> Any:
        return as_sparse(self.point.jacobian)

    @cached_property
    def values(self) -> Array:
        return np.append(self.point.x, self.point.c)

    @cached_property
    def terms(self) -> Array:
        """The size of the terms of the Lagrangian's gradient."""
        return np.asarray(np.abs(self.point.gradient) + np.abs(self.w) @ abs(with_bounds(self.J)))

    @cached_property
    def limits(self) -> Limits:
        forces = self.force_error * self.terms + SURE * self.noise[: len(self.sizes)]
        known = Resolution(self.hessian.matrix.diagonal(), forces, self.blur, self.sizes)
        return Limits.at(self.evaluator.limits, self.values, self.w, Csr.of(self.J), known)

    def is_plausible(self, w: Array, noise_excuses: bool = True) -> bool:
        """Tell whether the KKT conditions hold roughly with these multipliers."""
        sizes, normals, H = self.sizes, with_bounds(self.J), self.hessian.matrix
        terms = self.terms + np.nan_to_num(abs(H) @ sizes, posinf=0.0)
        errors = noise_excuses * SURE * self.noise[: len(sizes)]
        slope = self.point.gradient + w @ normals
        outside = np.abs(self.values - self.values.clip(*self.evaluator.limits))
        feasible = (outside <= _SOLVED * np.maximum(abs(normals) @ sizes, 1.0)).all()
        return bool(feasible and np.abs(slope) @ sizes <= (_SOLVED * terms + errors) @ sizes)

    def kkt(self, held: Mask) -> Kkt | None:
        """Factor the matrix of the variables and rows that these limits leave, if it is finite."""
        n, (H, errors, _) = len(self.sizes), self.hessian
        free, rows = ~held[:n], self.J[held[n:]]
        if not np.isfinite((H := H[free][:, free]).data).all():
            if self.problem.hessian is None:
                return None
            raise ValueError("result: expected a point where the second derivatives are finite")
        sizes = self.sizes[free]
        found, spare, _ = dependencies(without_vanishing(rows, self.sizes)[:, free], sizes)
        spare = slice(None) if found is None else spare
        return Kkt(H, rows[:, free], sizes, errors[free][:, free], spare)
