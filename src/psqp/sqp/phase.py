"""What a phase of a run is asked to do, and the ways in which it can end."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from psqp.evaluation.point import Point
from psqp.sqp.scaling.scaled import Scaling


class Mode(Enum):
    """What a phase does, with its name in the log."""

    OPTIMISE = "optimise"  # It lowers the merit function.
    RESTORE = "restore"  # It lowers the violation of the scaled rows alone.
    RESTORE_AS_WRITTEN = "restore as written"  # The rows keep the user's proportions.
    EQUATIONS = "solve equations"  # It takes Newton's steps, and solves no subproblem.


class End(Enum):
    SOLVED = auto()  # The verdict holds.
    GOAL_MET = auto()  # A restoration has lowered the violation as far as it was asked to.
    OUTGROWN = auto()  # The iterates have left the range in which their scaling holds.
    BLOCKED = auto()  # The steps leave the rows violated, although f hardly counts.
    STUCK = auto()  # No step makes progress.
    NEWTON_FAILED = auto()  # Newton's method does not converge on the equations.
    INEQUALITY_VIOLATED = auto()  # Newton's steps have left an inequality, which they ignore.
    STATIONARY_VIOLATION = auto()  # No step lowers the violation, and it is not zero.
    PLATEAU = auto()  # f has stopped depending on a variable that matters elsewhere.
    UNBOUNDED = auto()  # f falls without limit along a feasible ray.
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    STOPPED = auto()  # The callback asked for that.


class Start(NamedTuple):
    """Where a phase begins, without multipliers or curvature.

    Attributes:
        ceiling: The scaled violation that no step may pass.
    """

    point: Point
    scaling: Scaling
    ceiling: float = math.inf


@dataclass(frozen=True)
class Phase:
    """A stretch of iterations with one aim and one scaling.

    Attributes:
        reason: Why it begins, for the log.
        start: None if it goes on from the iterate with all that is known there.
        goal: The scaled violation at which a restoration ends.
        may_rescale: Whether it ends once it has outgrown its scaling.
        tolerated: A violation above `feasibility_tol` that counts as feasible, or zero.
        relaxed: Whether the rows' limits are wider than the user's.
    """

    mode: Mode
    reason: str
    start: Start | None
    goal: float = 0.0
    may_rescale: bool = False
    tolerated: float = 0.0
    relaxed: bool = False
