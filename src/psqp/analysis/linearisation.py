"""The KKT conditions at a solution as one linear system, which serves any number of parameters.

If the parameters change ∇L and c at the rates b, then x and y change at the rates u that solve
K·u = −b. K is the KKT matrix of the free variables and the active rows, and the other rates are 0.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psqp.analysis.kkt import Kkt, rough_sizes, with_bounds
from psqp.analysis.refinement import refined
from psqp.analysis.sampling import stacked
from psqp.analysis.sensitivity import sensitivity
from psqp.analysis.solution import Solution
from psqp.problem import Problem
from psqp.result import Result
from subsolvers.linalg.matrices import Array, Mask

# The solver's point needs no refinement if Newton's step is below this share of each variable.
_EXACT = 1e-8
# A limit is plainly inactive if it is farther away than this share of its terms.
_CLEAR = 1e-6
_SAME = 1e-5  # the relative difference up to which the two ways to a derivative agree


class Linearisation(NamedTuple):
    """A solution with the factor of its KKT matrix.

    Attributes:
        unknowns: The free variables and the active rows.
        regular: False if a limit holds without a multiplier, or the matrix is singular.
    """

    solution: Solution
    kkt: Kkt
    unknowns: Mask
    regular: bool

    @property
    def point(self) -> Array:
        """x, and then the multipliers of the active rows among zeros."""
        x = self.solution.point.x
        return np.append(x, (self.solution.w * self.unknowns)[len(x) :])

    def solve(self, b: Array) -> Array:
        """Return K⁻¹b for each column of b. This map is symmetric."""
        u = np.zeros(b.shape)
        u[self.unknowns] = self.kkt.determined(self.kkt.solve(b[self.unknowns]))
        return u


def linearise(problem: Problem, result: Result) -> Linearisation | None:
    """Return the system at this success, or None if its active limits do not settle."""
    w = np.append(result.bound_multipliers, result.multipliers)
    first = Solution.at(problem, result.x, w, rough_sizes(result))
    if (found := _factored(first)) is not None and found.regular and _is_exact(found):
        return found
    solutions = refined(first)
    found = _factored(solutions[-1]) if solutions else None
    return found and found._replace(regular=found.regular and len(solutions) == 1)


def is_confirmed(
    system: Linearisation, make_problem: Callable[[float], Problem], b: Array, result: Result
) -> bool:
    """Tell whether a system that is not regular gives the derivative of x all the same.

    It does where constraints merely repeat each other, but not at a kink. So its answer is compared
    with that of `sensitivity`, which examines both sides. `make_problem` moves the parameters from
    0 along one random direction, which changes ∇L and c at the rates b.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its NaN says enough.
        careful = sensitivity(make_problem, 0.0, result).x
    n, u = len(careful), system.solve(-b[:, None])[:, 0]
    whole = np.zeros(len(u))
    whole[system.unknowns] = system.kkt.magnitudes(u[system.unknowns, None])
    allowed = _SAME * (np.abs(careful) + whole[:n]) + _EXACT * system.solution.sizes
    return bool((np.abs(u[:n] - careful) <= allowed).all())


def _factored(solution: Solution) -> Linearisation | None:
    (active, _, weak), n = solution.limits, len(solution.sizes)
    if (kkt := solution.kkt(active)) is None:
        return None
    unknowns = np.append(~active[:n], active[n:])
    return Linearisation(solution, kkt, unknowns, not (weak.any() or kkt.lost.any()))


def _is_exact(system: Linearisation) -> bool:
    """Tell whether Newton's step would change neither x nor the set of active limits."""
    at, n = system.solution, len(system.solution.sizes)
    (active, upper, _), (lower_ends, upper_ends) = at.limits, at.evaluator.limits
    gaps = at.values - np.where(upper, upper_ends, lower_ends)
    if gaps[:n][active[:n]].any():
        return False
    if (np.abs(gaps) <= _CLEAR * (abs(with_bounds(at.J)) @ at.sizes))[~active].any():
        return False
    residuals = np.append(stacked(at.point, system.point[n:])[:n], gaps[n:])
    step = system.solve(residuals[:, None])[:n, 0]
    # A variable that is zero by symmetry has no magnitude, so its size at _EXACT² stands in.
    return bool((np.abs(step) <= _EXACT * (np.abs(at.point.x) + _EXACT * at.sizes)).all())
