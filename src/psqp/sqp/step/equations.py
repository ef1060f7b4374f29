"""Newton's method for equations, damped by Deuflhard's natural monotonicity test.

A trial x + αd passes if the Newton step that the same factor gives there is at most 1 − α/4 times as
long as d. No scaling of the rows alters that, whereas it decides what a norm of the rows accepts.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dnrm2 as norm

from psqp.evaluation.point import Point, differentiate
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.state import State
from subsolvers.linalg.lu import shortest_solver
from subsolvers.linalg.matrices import Array, Csr

# A variable that would cross a bound goes this share of the way to it.
_TO_THE_BOUND = 0.99
# The shortest length that is tried. Below it, the Jacobian is nearly singular.
_SHORTEST = 1e-3
# The steps that may pass without a new lowest violation.
_PATIENCE = 10


class Newton:
    """Takes the steps of a restoration while it can, and leaves the rest to the subproblems.

    With more equations than variables the steps are Gauss and Newton's, and the subproblems have
    the first turn, since they alone can show that no solution exists.
    """

    def __init__(self, state: State, allowed: bool) -> None:
        self._state, self._allowed, self._phases = state, allowed, 0
        self._scaling: Scaling | None = None

    def applies(self) -> bool:
        """Tell whether this phase restores, and only equations are violated."""
        state = self._state
        if not (state.restoring and self._allowed and type(state.model.jacobian) is Csr):
            return False
        evaluator, c = state.evaluator, state.point.c
        if state.scaling is not self._scaling:
            self._scaling, self._phases = state.scaling, self._phases + 1
            self._best, self._least, self._idle = state.point, math.inf, 0
            self._rows, self._free = evaluator.cl == evaluator.cu, evaluator.xl < evaluator.xu
            equations, variables = self._rows.sum(), self._free.sum()
            waits = equations > variables and self._phases % 2
            self._failed = bool(waits or state.levelled or not (equations and variables))
        holds = (evaluator.cl <= c) & (c <= evaluator.cu)
        return not self._failed and bool((self._rows | holds).all())

    def step(self) -> float:
        """Move, and return the step's length. After a failure, go back to the best point."""
        state, self._idle = self._state, self._idle + 1
        if state.model.violation < 0.9 * self._least:
            self._best, self._least, self._idle = state.point, state.model.violation, 0
        solve = self._factor() if self._idle < _PATIENCE else None
        if solve is not None and (found := self._search(solve)) is not None:
            state.move(*found)
            return found[1]
        self._failed = True
        if state.model.violation > self._least:
            state.replace(self._best)
        return 0.0

    def _factor(self) -> Callable[[Array], Array] | None:
        """Of many solutions, the step is the one that least moves the variables near a bound."""
        state, evaluator, sizes = self._state, self._state.evaluator, self._state.sizes
        room = np.minimum(state.point.x - evaluator.xl, evaluator.xu - state.point.x)
        weights = np.minimum(sizes, room + (1 - _TO_THE_BOUND) * sizes)
        jacobian = state.point.jacobian
        assert isinstance(jacobian, Csr)
        return shortest_solver(jacobian, self._rows, self._free, state.scaling.rows, weights)

    def _search(self, solve: Callable[[Array], Array]) -> tuple[Point, float] | None:
        state, evaluator, point = self._state, self._state.evaluator, self._state.point
        x, sizes, scales = point.x, state.sizes, state.scaling.rows * self._rows
        errors = np.where(self._rows, evaluator.cl - point.c, 0.0)
        step, length = solve(errors), 1.0
        size, left = norm(step / sizes), norm(scales * (errors - point.jacobian.matvec(step)))
        if not (0.0 < size < math.inf and left < 0.9 * norm(scales * errors)):
            return None
        lowest, highest = evaluator.xl - 1e-12 * sizes, evaluator.xu + 1e-12 * sizes
        while length >= _SHORTEST:
            trial, cut = x + length * step, 0.5
            inside = trial.clip(evaluator.xl, evaluator.xu)
            crosses = (trial < lowest) | (trial > highest)
            trial = np.where(crosses, x + max(_TO_THE_BOUND, 1 - size) * (inside - x), inside)
            f, c = evaluator.values(trial)
            if math.isfinite(f + c.sum()):
                again = solve(evaluator.cl - c)
                passes = norm(again / sizes) <= (1 - length / 4) * size
                passes |= state.scaling.violation(c) <= (1 - length / 2) * state.model.violation
                if passes and (new := differentiate(evaluator, trial, f, c)):
                    return new, length
                # Deuflhard's estimate of the best length, from the error of the linear model.
                error = norm((again - (1 - length) * step) / sizes)
                cut = min(max(length * size / (2 * error + 1e-300), 0.1), 0.5)
            length *= cut
        return None
