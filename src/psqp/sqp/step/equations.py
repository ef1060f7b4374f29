"""Newton's method for equations, damped by Deuflhard's natural monotonicity test.

A trial x + αd passes if the Newton step that the same factor gives there is at most 1 − α/4 times
as long as d. No scaling of the rows alters that, whereas it decides what a norm of them accepts.
"""

import math

import numpy as np

from psqp.evaluation.point import evaluate
from psqp.sqp.magnitudes import ROUNDED
from psqp.sqp.state import State, Step
from subsolvers.compiled import direct, kernel
from subsolvers.linalg.matrices import Array, Csr
from subsolvers.linalg.shortest import ShortestSolution
from subsolvers.linalg.systems import WeightedSystem

# A variable that would cross a bound goes this share of the way to it.
_TO_THE_BOUND = 0.99
# The shortest length that is tried. Below it, the Jacobian is nearly singular.
_SHORTEST = 1e-2
# If Newton's step fails, Levenberg and Marquardt's follow: for a singular Jacobian, and for one
# whose soft directions lead out of the model's reach.
_DAMPINGS = 0.0, 1e-5, 1e-2
# A step makes progress if it leaves less than this share of the violation. No step is tried whose
# linearised equations leave more.
_CONTRACTION = 0.9
# The method has failed after so many steps without progress.
_PATIENCE = 10


class Newton:
    """Takes the steps of one phase. With spare equations they are Gauss and Newton's."""

    def __init__(self, state: State) -> None:
        evaluator = state.evaluator
        self._state, self._least, self._idle = state, math.inf, 0
        marks = evaluator.cl == evaluator.cu, evaluator.free, WeightedSystem(evaluator.deadline)
        self._systems = [ShortestSolution(*marks, damping) for damping in _DAMPINGS]

    def applies(self) -> bool:
        """Tell whether only equations are violated."""
        evaluator = self._state.evaluator
        return inequalities_hold(self._state.point.c, evaluator.cl, evaluator.cu)

    def step(self) -> Step | None:
        state, self._idle = self._state, self._idle + 1
        if state.model.violation < _CONTRACTION * self._least:
            self._least, self._idle = state.model.violation, 0
        if self._idle >= _PATIENCE:
            return None
        return next(filter(None, map(self._search, self._systems)), None)

    def _search(self, system: ShortestSolution) -> Step | None:
        state, evaluator, point = self._state, self._state.evaluator, self._state.point
        x, sizes, jacobian, scales = point.x, state.sizes, point.jacobian, state.scaling.rows
        limits, weights = evaluator.limits, np.empty(len(x))
        _weigh_variables(x, sizes, limits, weights)
        assert type(jacobian) is Csr
        if not system.factor(jacobian, scales, weights):
            return None
        step, length = system.solve(evaluator.cl - point.c), 1.0
        size = _relative_norm(step, sizes)
        left = _share_left(jacobian, step, point.c, evaluator.cl, evaluator.cu, scales)
        while length >= _SHORTEST and 0.0 < size < math.inf and left < _CONTRACTION:
            trial = np.empty(len(x))
            _stop_short(x, step, length, max(_TO_THE_BOUND, 1 - size), sizes, limits, trial)
            c = evaluator.values(trial)[1]
            passes = state.scaling.violation(c) <= (1 - length / 2) * state.model.violation
            if not passes and inequalities_hold(c, evaluator.cl, evaluator.cu):
                again = system.solve(evaluator.cl - c)
                passes = _relative_norm(again, sizes) <= (1 - length / 4) * size
            if passes and (new := evaluate(evaluator, trial)):
                return Step(new, length)
            length /= 2
        return None


@kernel
def inequalities_hold(c: Array, lower: Array, upper: Array) -> bool:
    violated = 0
    for i in range(len(c)):
        violated += lower[i] < upper[i] and not lower[i] <= c[i] <= upper[i]
    return violated == 0


@kernel
def _weigh_variables(x: Array, sizes: Array, limits: Array, weights: Array) -> None:
    """Of many solutions, the step is the one that least moves the variables near a bound."""
    for j in range(len(x)):
        room = min(x[j] - limits[0, j], limits[1, j] - x[j])
        weights[j] = min(sizes[j], room + (1 - _TO_THE_BOUND) * sizes[j])


@kernel
def _relative_norm(step: Array, sizes: Array) -> float:
    total = 0.0
    for j in range(len(sizes)):
        total += (step[j] / sizes[j]) ** 2
    return float(np.sqrt(total))


@direct
def _share_left(J: Csr, step: Array, c: Array, lower: Array, upper: Array, scales: Array) -> float:
    """Return the norm of the linearised equations after the step, over that before it.

    Rounding does not count: in a row whose terms start near zero it would outweigh all the rest.
    """
    before = after = 0.0
    for i in range(len(c)):
        if lower[i] == upper[i]:
            error, terms = c[i] - lower[i], 0.0
            before += (scales[i] * error) ** 2
            for entry in range(J.indptr[i], J.indptr[i + 1]):
                term = J.data[entry] * step[J.indices[entry]]
                error, terms = error + term, terms + abs(term)
            after += (scales[i] * max(abs(error) - ROUNDED * terms, 0.0)) ** 2
    return float(np.sqrt(after / before))


@kernel
def _stop_short(
    x: Array, step: Array, length: float, share: float, sizes: Array, limits: Array, out: Array
) -> None:
    """Set out = x + length·step, but go only this share of the way to a bound that it crosses."""
    for j in range(len(x)):
        wanted = x[j] + length * step[j]
        inside = min(max(wanted, limits[0, j]), limits[1, j])
        crosses = abs(wanted - inside) > ROUNDED * sizes[j]
        out[j] = x[j] + share * (inside - x[j]) if crosses else inside
