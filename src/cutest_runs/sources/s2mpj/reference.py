"""S2MPJ's own evaluator, unchanged and slow: what the array evaluation is checked against."""

import runpy
import sys
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array, tril

from cutest_runs.problem import CutestProblem, Vector
from cutest_runs.sources import locations, s2mpj
from cutest_runs.sources.s2mpj.structure import arguments
from cutest_runs.suites import Spec

# f, ∇f, c, the Jacobian and the lower triangle of the Lagrangian's Hessian, by name.
Evaluation = dict[str, Any]


class Reference:
    """A problem as S2MPJ itself sets it up, with its rows in the order of the SIF file."""

    def __init__(self, spec: Spec) -> None:
        path = s2mpj.problem_file(spec.name)
        _expose_library()
        constructor = runpy.run_path(str(path))[path.stem]
        self._problem = constructor(*arguments(spec, path.read_text(encoding="utf-8")))
        self._order = np.argsort(getattr(self._problem, "congrps", []))

    @np.errstate(all="ignore")
    def evaluate(self, x: Vector, y: Vector, weight: float) -> Evaluation:
        problem, n = self._problem, x.size
        f, gradient, hessian = 0.0, np.zeros(n), csr_array((n, n))
        c, jacobian = np.empty(0), csr_array((0, n))
        if len(problem.objgrps) or hasattr(problem, "H"):
            f, gradient, hessian = problem.fgHx(x)
            hessian = weight * csr_array(hessian)
        if y.size:
            c, jacobian, hessians = problem.cJHx(x)
            c, jacobian = c[self._order], csr_array(jacobian)[self._order]
            for multiplier, row in zip(y, self._order, strict=True):
                hessian = hessian + multiplier * csr_array(hessians[row])
        return _named(f, gradient.ravel(), c.ravel(), jacobian, tril(hessian, format="csr"))


def evaluate(problem: CutestProblem, x: Vector, y: Vector, weight: float) -> Evaluation:
    """What `Reference.evaluate` gives, from a problem of any source."""
    n, m = problem.n, problem.m
    jacobian = csr_array((problem.jacobian(x), problem.jacobian_pattern), shape=(m, n))
    hessian = csr_array((problem.hessian(x, y, weight), problem.hessian_pattern), shape=(n, n))
    f, gradient, c = problem.objective(x), problem.gradient(x), problem.constraints(x)
    return _named(f, gradient, c, jacobian, hessian)


def differences(found: Evaluation, expected: Evaluation) -> dict[str, float]:
    """For each quantity, max |found − expected| / max(1, max |expected|).

    It is 0 where both have entries that are not finite, and inf where only one has.
    """
    errors = {}
    for name, reference in expected.items():
        size, found_size = _largest(reference), _largest(found[name])
        if np.isfinite(size) and np.isfinite(found_size):
            errors[name] = _largest(found[name] - reference) / max(1.0, size)
        else:
            errors[name] = 0.0 if np.isfinite(size) == np.isfinite(found_size) else np.inf
    return errors


def _named(*values: Any) -> Evaluation:
    names = "objective", "gradient", "constraints", "jacobian", "hessian"
    return dict(zip(names, values, strict=True))


def _largest(values: Any) -> float:
    return float(np.abs(values.data if isinstance(values, csr_array) else values).max(initial=0.0))


@cache
def _expose_library() -> None:
    """S2MPJ's problems import `s2mpjlib` by its bare name."""
    sys.path.append(f"{locations.s2mpj_folder()}/src")
