"""The callback `intermediate`, and what it may ask about the iterate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.options import Options
from psqp.plugins.cyipopt.info import vectors_of
from psqp.plugins.watching import bound_multipliers
from psqp.problem import Problem
from psqp.result import Result
from subsolvers.linalg.matrices import Array


class Iterates:
    """Shows each iterate to `intermediate`.

    Attributes:
        showing: Whether that callback is running.
    """

    def __init__(self, problem: Problem, sense: float, intermediate: Callable[..., Any]) -> None:
        self._evaluator = Evaluator(problem, Options(hessian="lbfgs"))
        self._sense, self._intermediate, self.showing = sense, intermediate, False
        self._state = Result(x=self._evaluator.x0, multipliers=np.zeros(self._evaluator.m), nfev=1)

    def start(self, y: Array) -> bool:
        """Show iteration 0, with these multipliers. Return True to stop."""
        self._state.update(multipliers=y, nit=0, fun=self._evaluator.values(self._state.x)[0])
        with np.errstate(invalid="ignore"):  # The solver may yet find a finite point nearby.
            errors = self.violations()
        self._state.constr_violation = errors["g_violation"].max(initial=0.0)
        self._state.optimality = np.abs(errors["grad_lag_x"]).max()
        return self(self._state)

    def __call__(self, state: Any) -> bool:
        """psqp has no barrier and no regularisation to report, and its state has no step sizes."""
        last, self._state, self.showing = self._state, state, True
        measures = float(state.fun), float(state.constr_violation), float(state.optimality)
        move, trials = float(np.abs(state.x - last.x).max()), state.nfev - last.nfev
        try:
            answer = self._intermediate(
                0, state.nit, *measures, 0.0, move, 0.0, np.nan, np.nan, trials
            )
        finally:
            self.showing = False
        return answer is not None and not answer

    def iterate(self) -> dict[str, Any]:
        return vectors_of(self._point()[0], self._sense)

    def violations(self) -> dict[str, Any]:
        (point, slope), at = self._point(), self._evaluator
        x, c, y, z = point.x, point.constr, point.multipliers, point.bound_multipliers
        return {
            "x_L_violation": np.maximum(at.xl - x, 0.0),
            "x_U_violation": np.maximum(x - at.xu, 0.0),
            "compl_x_L": np.where(z < 0, at.xl - x, 0.0) * z,
            "compl_x_U": np.where(z > 0, at.xu - x, 0.0) * z,
            "grad_lag_x": self._sense * (slope + z),
            "g_violation": np.abs(c - c.clip(at.cl, at.cu)),
            "compl_g": (np.where(y > 0, at.cu, np.where(y < 0, at.cl, c)) - c) * y,
        }

    def _point(self) -> tuple[Result, Array]:
        """Return the iterate with g and all multipliers, and the slope that the bounds bear."""
        at, x, y = self._evaluator, self._state.x, self._state.multipliers
        f, c = at.values(x)
        gradient, jacobian = at.derivatives(x, f, c)
        slope = self._sense * gradient + jacobian.rmatvec(y)
        z = bound_multipliers(x, slope, at.xl, at.xu)
        return Result(x=x, constr=c, multipliers=y, bound_multipliers=z), slope
