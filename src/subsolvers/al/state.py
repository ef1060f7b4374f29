"""What the loop of `al` carries from one step, and from one subproblem, to the next."""

from subsolvers.al.active_set import ActiveSet
from subsolvers.al.control import PathControl
from subsolvers.al.damped import Damped
from subsolvers.al.records import Record
from subsolvers.al.shifts import Shift

# These are the kinds of step. Active-set steps either start from a guess or polish a path's end.
DONE, GUESS, PATH, POLISH, DAMPED = range(5)


class LoopState(Record):
    """The loop assigns the plain fields. Each nested record is assigned only by its own module.

    Attributes:
        phase: The kind of the next step.
        initial: The objective at d = 0.
        stale: Whether H has changed since the last step. For damped steps, whether the factor has.
        primal, gap, violation: The objective, the duality gap and the violation of the estimate
            that would be returned now. The gap is infinite while no dual value can be trusted.
        length: The largest entry of the last d, which predicts that of the next subproblem.
        expected: |gᵀd| + |dᵀHd| at the last d, divided by ρ, which predicts the next decrease.
        interior: Whether the last multipliers come from the path, so that none is exactly 0.
        on_path: Whether the factor and the sides still belong to the last estimate.
        sides: The number of sides when the last path began.
        wait: The subproblems for which active-set steps are still left out after a failure. The
            steps are allowed while it is negative.
        next_wait: The wait that the next failure will bring.
        shift_before: The shift before the active-set steps, which a failure restores.
    """

    phase: int
    initial: float
    stale: bool
    primal: float
    gap: float
    violation: float
    length: float
    expected: float
    interior: bool
    on_path: bool
    sides: int
    wait: int
    next_wait: int
    shift_before: float
    shift: Shift
    active_set: ActiveSet
    control: PathControl
    damped: Damped
