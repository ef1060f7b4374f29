"""What probes have found out about the variables' lengths."""

import numpy as np

from subsolvers.linalg.matrices import Array


class Lengths:
    """For each variable, a distance over which the functions stop being parabolas.

    The magnitude of a variable is usually a fair guess of that. It is far too large for a date or a
    map coordinate, so a measured length caps it.

    Attributes:
        table: The lengths, which are infinite until measured, and the x at which they were.
        known: Whether any has been measured.
        origins: The values from which the variables' magnitudes are measured, or None for zeros.
    """

    def __init__(self, n: int) -> None:
        self.table, self.known = np.array([np.full(n, np.inf), np.zeros(n)]), False
        self.origins: Array | None = None

    def centred(self, x: Array) -> Array:
        return x if self.origins is None else x - self.origins

    def sizes(self, x: Array, least: Array | float) -> Array:
        """Return each variable's magnitude or `least` size, or its length if that is shorter."""
        return self.capped(np.maximum(np.abs(self.centred(x)), least), x)

    def record(self, x: Array, lengths: Array) -> None:
        measured = lengths < np.inf
        self.table[:, measured] = lengths[measured], x[measured]
        self.known |= bool(measured.any())

    def lengthen(self, least: Array) -> None:
        """Overrule the lengths below these, over which the functions have hardly changed."""
        np.maximum(self.table[0], least, out=self.table[0])

    def capped(self, sizes: Array, x: Array) -> Array:
        """Return the sizes, but at most the length plus the distance from where that was found."""
        if not self.known:
            return sizes
        return np.minimum(sizes, self.table[0] + np.abs(x - self.table[1]))
