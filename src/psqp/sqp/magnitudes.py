"""The orders of magnitude that several parts of the iteration share."""

import numpy as np

EPSILON = float(np.finfo(float).eps)
# The relative error that rounding may leave in the solution of a linear system.
ROUNDED = 1e-12
# A term of this relative size regularises a matrix, and leaves half of the digits to the rest.
HALF_DIGITS = 1e-8
# Two quantities of which one is so many times the other are of different orders.
FAR_LARGER = 1e3
# Above so many variables a problem is large: no work of the order n³ is done beside the factors.
MANY_VARIABLES = 200

# Moves of x, as shares of its sizes.
# Differences over this one balance their truncation against rounding.
DIFFERENCE_STEP = 1e-5
# A step below this one counts as this long, or a kink would pass for a curvature.
SHORT_STEP = 1e-4
# Curvature is learnt from the steps within this one, since it changes beyond.
NEIGHBOURHOOD = 0.1
# This one leaves the neighbourhood, to see what the functions do elsewhere.
FAR_STEP = 3 * NEIGHBOURHOOD
