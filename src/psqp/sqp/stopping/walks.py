"""A walk along one line on which f is flat, and what its far ends show."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psqp.evaluation.point import evaluate, far_values
from psqp.sqp.errors import row_violations
from psqp.sqp.state import State, Step
from psqp.sqp.stopping import measured_step
from psqp.sqp.stopping.newton_model import NewtonModel
from subsolvers.linalg.matrices import Array, Mask

# A side is open if f is flat as far as this.
_OPEN = 100.0
# A walk may violate the scaled rows by this share of its own length.
_STRAYED = 1e-9
# A change of f by this many times its noise is the least that is surely real.
REAL = 30.0
# The edge of a flat stretch is traced from this many times the noise of f.
_HIGH = 1e9
# The edge of a flat stretch is traced down to this many times the noise of f.
_MIDDLE = 1e5
_MOST_BISECTIONS = 40
# A variable is on the plateau if it has this share of the line's largest entry.
_TAKES_PART = 1e-4


class Walk(NamedTuple):
    """The outcome: a lower point, or the variables that are on a plateau, or neither.

    Attributes:
        constant: Whether f has never changed.
        aside: The move over which the Lagrangian begins to curve, if it is very many sizes long.
    """

    lower: Step | None = None
    plateau: Mask | None = None
    constant: bool = False
    aside: Array | None = None

    @property
    def is_near(self) -> bool:
        return self.lower is not None and self.lower.length <= _OPEN


def along(
    state: State,
    model: NewtonModel,
    allowed: float,
    noise: float,
    distances: tuple[float, ...],
    line: Array,
) -> Walk:
    """Go along the line until f changes clearly or a row is violated, and then the other way."""
    if not line.any():
        return Walk()
    highest = max(allowed, _HIGH * noise)
    seen, lagrangians = dict[float, float](), dict[float, float]()

    def rise(distance: float) -> float:
        seen[distance], lagrangians[distance] = changes_at(state, model, line, distance)
        return seen[distance]

    def extent(side: float) -> float:
        """Return the first distance at which f is not flat."""
        clear = (t for t in distances if not -allowed <= rise(side * t) <= highest)
        return next(clear, math.inf)

    ahead = extent(1.0)
    behind = ahead if min(seen.values()) < -allowed else extent(-1.0)
    (near, side), (far, _) = sorted([(ahead, 1.0), (behind, -1.0)])
    edge = far > _OPEN * max(near, 1.0) and abs(rise(side * near)) > highest
    if lower := [(change, t) for t, change in seen.items() if change < -allowed]:
        first = min(lower)[1]
        move = first * line / model.curvature.units
        gain, x = measured_step.trial_at(state, model, move, -seen[first], allowed)
        if gain > allowed and (point := evaluate(state.evaluator, x)):
            return Walk(Step(point, abs(first)))
    if not (edge and _fades(lambda t: abs(rise(side * t)), near, noise)):
        found = _beyond(state, model, line, allowed, noise, lagrangians)
        return found._replace(constant=near == math.inf)
    shares = np.abs(line / state.sizes)
    return Walk(plateau=shares >= _TAKES_PART * shares.max())


def _beyond(
    state: State,
    model: NewtonModel,
    line: Array,
    allowed: float,
    noise: float,
    changes: dict[float, float],
) -> Walk:
    """Judge a line by the `changes` of the Lagrangian that a walk along it has seen.

    The walk may have stepped over a minimum, or f may fall only once the rows are restored.
    """
    clear = {t: change for t, change in changes.items() if REAL * noise < abs(change) < math.inf}
    if not clear:
        return Walk()
    nearest, given = min(clear, key=abs), model.curvature.slope @ (line / model.curvature.units)
    slope = clear[nearest] / nearest if state.evaluator.uses_differences else float(given)
    if step := measured_step.descend(state, model, line, slope, allowed + REAL * noise):
        return Walk(step)
    both = max((t for t in clear if -t in clear), default=0.0)
    if not (both and (bend := abs(clear[both] + clear[-both]) / 2) > REAL * noise):
        return Walk()
    distance = both * math.sqrt(max(allowed, _HIGH * noise) / bend)
    return Walk(aside=distance * line) if distance > far_beyond(len(line)) else Walk()


def far_beyond(n: int) -> float:
    """Return how many sizes a variable must move without effect for its size to be suspect.

    On a mesh, a term can be smaller than the others by the square of the number of points.
    """
    return max(_OPEN, n**2)


def _fades(rise: Callable[[float], float], outside: float, noise: float) -> bool:
    """Tell whether f sinks into its noise as a tail does, and not at an edge as max(0, x)² does.

    A tail needs a similar distance for each factor by which it falls. A power is gone a little
    beyond the place where it has fallen to a ten-thousandth.
    """
    floor, start = rise(-_OPEN / 3 * outside), -outside

    def place_of(level: float, outside: float) -> float:
        inside = start
        for _ in range(_MOST_BISECTIONS):
            height = rise(middle := (inside + outside) / 2) - floor
            if level / 3 <= height <= 3 * level:
                return middle
            inside, outside = (inside, middle) if height > level else (middle, outside)
        return math.nan

    high = place_of(_HIGH * noise, outside)
    middle = place_of(_MIDDLE * noise, high) if math.isfinite(high) else high
    return math.isfinite(middle) and rise(middle - 0.3 * (high - middle)) - floor > REAL * noise


def changes_at(
    state: State, model: NewtonModel, line: Array, distance: float
) -> tuple[float, float]:
    """Return the changes of f and of the Lagrangian at this multiple of the line.

    In the first, a row with a price is charged what it would cost to restore it. That change is NaN
    where another row is violated, unless so slightly that its multiplier can be charged instead.
    """
    evaluator, point, y = state.evaluator, state.point, state.multipliers
    f, c = far_values(evaluator, np.clip(point.x + distance * line, evaluator.xl, evaluator.xu))
    others = np.where(model.curvature.priced, point.c, c)
    strayed = state.scaling.violation(others) - 2 * state.model.violation - state.model.noise
    added = row_violations(evaluator, others) - row_violations(evaluator, point.c)
    change = f - point.f + float(y @ (c - others) + np.abs(y) @ np.fmax(added, 0.0))
    within = strayed <= _STRAYED * state.model.x_size * abs(distance)
    return change if within else math.nan, f - point.f + float(y @ (c - point.c))
