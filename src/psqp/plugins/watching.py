"""What Ipopt shows a callback beyond the solver's own state: the start, and the bounds' forces."""

from typing import Any

import numpy as np

from psqp.plugins.settings import Settings
from psqp.problem import Problem
from psqp.result import Result, Status
from subsolvers.linalg.matrices import Array

_ON_BOUND = 1e-8  # the relative distance up to which a variable is on its bound


def bound_multipliers(x: Array, slope: Array, xl: Any, xu: Any) -> Array:
    """Return the part of the Lagrangian's `slope` that the bounds can bear, negated."""
    slack = np.where(slope < 0, xu - x, x - xl)
    return np.where(slack > _ON_BOUND * np.maximum(1.0, np.abs(x)), 0.0, -slope)


def stopped_at_start(settings: Settings, problem: Problem, warm_start: Any) -> Result:
    """Return the result of a run that the callback has stopped at iteration 0."""

    def stop(result: Result) -> None:
        result.update(success=False, status=Status.STOPPED, message="The callback stopped the run.")

    return settings.solve(problem, warm_start, review=stop, maxiter=0)
