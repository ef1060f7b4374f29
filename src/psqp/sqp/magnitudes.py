"""The facts of floating-point arithmetic that several parts of the iteration share."""

import numpy as np

EPSILON = float(np.finfo(float).eps)
# The relative error that rounding may leave in the solution of a linear system.
ROUNDED = 1e-12
# A term of this relative size regularises a matrix, and leaves half of the digits to the rest.
HALF_DIGITS = 1e-8
