"""What the loop of `al` carries from one step, and from one subproblem, to the next."""

from subsolvers.al.active_set import ActiveSet
from subsolvers.al.course import Course
from subsolvers.al.damped import Damped
from subsolvers.al.records import Record
from subsolvers.al.shifts import Shift

# The kinds of step. Active-set steps either start from a guess or polish the end of a path.
DONE, GUESS, PATH, POLISH, DAMPED = range(5)


class Notes(Record):
    """The loop assigns the plain fields. Each part is assigned only by its own module."""

    phase: int  # the kind of the next step
    initial: float  # the objective at d = 0
    stale: bool  # whether H has changed since the last step, or for damped steps the factor

    # The estimate that would be returned now.
    primal: float  # its objective
    gap: float  # its duality gap, which is infinite while no dual value can be trusted
    violation: float  # the sum of its rows' violations

    # What one subproblem tells about the next.
    length: float  # the largest entry of the last d
    expected: float  # |gᵀd| + |dᵀHd| at the last d, divided by ρ
    interior: bool  # whether the last multipliers come from the path, so that none is exactly 0
    on_path: bool  # whether the factor and the sides still belong to the last estimate
    sides: int  # the number of sides when that path began

    # After active-set steps fail, they are left out for a number of subproblems.
    wait: int  # counts those subproblems down; the steps are allowed while it is negative
    next_wait: int  # the wait that the next failure will bring
    shift_before: float  # the shift before the active-set steps, which a failure restores

    shift: Shift
    active_set: ActiveSet
    course: Course
    damped: Damped
