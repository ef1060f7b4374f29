"""Newton's method for equations, damped by Deuflhard's natural monotonicity test.

A trial x + αd passes if the Newton step that the same factor gives there is at most 1 − α/4 times
as long as d. No scaling of the rows alters that, whereas it decides what a norm of them accepts.
"""

import math

import numpy as np

from psqp.evaluation.point import Point, differentiate
from psqp.sqp.magnitudes import ROUNDED
from psqp.sqp.progress import NO_GAIN, PATIENCE
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.state import State
from subsolvers.compiled import direct, kernel
from subsolvers.linalg.lu import ShortestSolution
from subsolvers.linalg.matrices import Array, Csr

# A variable that would cross a bound goes this share of the way to it.
_TO_THE_BOUND = 0.99
# The shortest length that is tried. Below it, the Jacobian is nearly singular.
_SHORTEST = 1e-2
# If Newton's step fails, Levenberg and Marquardt's follow: for a singular Jacobian, and for one
# whose soft directions lead out of the model's reach.
_DAMPINGS = 0.0, 1e-5, 1e-2


class Newton:
    """Takes the steps of a restoration while it can, and leaves the rest to the subproblems.

    Without a degree of freedom the two take turns from phase to phase, as they find different
    basins. With more equations than variables the steps are Gauss and Newton's, and the subproblems
    have the first turn, since they alone can show that no solution exists.
    """

    def __init__(self, state: State, allowed: bool) -> None:
        self._state, self._allowed, self._phases = state, allowed, 0
        self._scaling: Scaling | None = None

    def applies(self) -> bool:
        """Tell whether this phase restores, and only equations are violated."""
        state, evaluator = self._state, self._state.evaluator
        if not (state.restoring and self._allowed and type(state.model.jacobian) is Csr):
            return False
        if state.scaling is not self._scaling:
            self._scaling, self._phases = state.scaling, self._phases + (not state.levelled)
            self._first, self._least, self._idle = state.point, math.inf, 0
            rows, free = evaluator.cl == evaluator.cu, evaluator.free
            equations, variables = np.count_nonzero(rows), np.count_nonzero(free)
            waits = equations >= variables and self._phases % 2 == (equations > variables)
            self._failed = bool(waits or state.levelled or not (equations and variables))
            self._system, self._marks = ShortestSolution(rows, free), (rows, free)
        return not self._failed and _inequalities_hold(state.point.c, evaluator.cl, evaluator.cu)

    def keep_turn(self) -> None:
        """Take the steps of the next phase too."""
        self._phases -= 1

    def step(self) -> float:
        """Move, and return the step's length. After a failure, go back to the phase's start.

        The steps on the way may have gone far along a nearly singular direction.
        """
        state, self._idle = self._state, self._idle + 1
        if state.model.violation < NO_GAIN * self._least:
            self._least, self._idle = state.model.violation, 0
        for damping in _DAMPINGS if self._idle < PATIENCE else ():
            system = ShortestSolution(*self._marks, damping) if damping else self._system
            if (found := self._search(system)) is not None:
                state.move(*found)
                return found[1]
        self._failed = True
        state.replace(self._first)
        return 0.0

    def _search(self, system: ShortestSolution) -> tuple[Point, float] | None:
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
        while length >= _SHORTEST and 0.0 < size < math.inf and left < NO_GAIN:
            trial = np.empty(len(x))
            _stop_short(x, step, length, max(_TO_THE_BOUND, 1 - size), sizes, limits, trial)
            f, c = evaluator.values(trial)
            if math.isfinite(f + (violation := state.scaling.violation(c))):
                passes = violation <= (1 - length / 2) * state.model.violation
                if not passes and _inequalities_hold(c, evaluator.cl, evaluator.cu):
                    again = system.solve(evaluator.cl - c)
                    passes = _relative_norm(again, sizes) <= (1 - length / 4) * size
                if passes and (new := differentiate(evaluator, trial, f, c)):
                    return new, length
            length /= 2
        return None


@kernel
def _inequalities_hold(c: Array, lower: Array, upper: Array) -> bool:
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
