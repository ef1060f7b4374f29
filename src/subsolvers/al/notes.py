"""The numbers that `al` carries from one step, and from one subproblem, to the next."""

from typing import Any

import numpy as np

Notes = Any  # one record of the fields below, which kernels change in place

# The kinds of step. Active-set steps either start from a guess or polish the end of a path.
DONE, GUESS, PATH, POLISH, DAMPED = range(5)

_FIELDS = [
    ("phase", int),
    ("initial", float),  # the value at d = 0
    ("length", float),  # of the last step
    ("expected", float),  # the last decrease of the objective's smooth part, over ρ
    ("interior", bool),  # whether the last multipliers are those of an interior point
    ("on_path", bool),  # whether the factor and the sides are those of the last estimate
    ("sides", int),  # their number, at that estimate
    ("wait", int),  # subproblems until active-set steps are tried again
    ("pause", int),  # the next such wait
    ("stale", bool),  # whether H or the pieces have changed since the last step
    # The estimate that would be returned now.
    ("primal", float),
    ("gap", float),
    ("violation", float),
    # The factor and its shift, a multiple of H's absolute row sums.
    ("factored", bool),  # whether the factor is that of the weights that were kept
    ("added_shift", float),  # what has become part of this H
    ("last_shift", float),  # the last that was tried
    ("failures", int),  # of this matrix
    ("shifts_tried", int),  # for this matrix
    ("rise", float),  # the factor between them
    ("shift_failed", bool),  # whether a shifted H failed in this subproblem
    ("skip_unshifted", bool),
    # Active-set steps.
    ("augmentation", float),  # σ over the unit
    ("first_augmentation", float),
    ("first_shift", float),  # the shift before these steps, to which a failure returns
    ("active_steps", int),
    ("fewest", float),  # misplaced rows after any of them
    ("setbacks", int),
    ("gap_error", float),  # the last step's
    ("error", float),
    ("whole_steps", int),  # damped steps in a row that were full and stayed on their pieces
    # The central path.
    ("path_steps", int),
    ("aim", float),  # the share of the requested gap that the next step aims at
    ("stiffest", float),  # the largest weight of a row, in units
    ("residual", float),  # as a share of its first value
    ("path_gap", float),
    ("short_steps", int),  # in a row
    ("stuck_steps", int),  # in a row
    ("lifts", int),
    ("stalls", int),
]
_RECORD = np.dtype((np.record, np.dtype(_FIELDS, align=True)))


def new_notes() -> Any:
    """Return an array of one record of zeros."""
    return np.zeros(1, _RECORD)
