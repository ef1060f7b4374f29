"""Rows that repeat a bound, such as an initial state x₀ = 0 beside x ≥ 0.

Only the sum of the two multipliers is determined, and along the central path both grow towards
the row's cap. A multiplier near its cap looks like a penalty that is too weak, and would keep ρ
from rising.
"""

from subsolvers.al.elastic import Elastic
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array

# A row's limit repeats a bound if the two differ by less than this, in the row's units.
_SAME = 1e-12


@routine
def cancel(qp: Elastic, y: Array) -> None:
    """Take from each such pair in y the part that cancels, which changes no residual."""
    rows = qp.model.jacobian
    m = len(rows.indptr) - 1
    for i in range(m):
        first = rows.indptr[i]
        if rows.indptr[i + 1] != first + 1:
            continue
        slope, j = rows.data[first], m + rows.indices[first]
        if slope * y[i] * y[j] < 0.0:
            limit = qp.upper[i] if y[i] > 0.0 else qp.lower[i]
            bound = qp.upper[j] if y[j] > 0.0 else qp.lower[j]
            if abs(limit - slope * bound) <= _SAME * (1.0 + abs(limit)):
                total = slope * y[i] + y[j]
                y[i], y[j] = (0.0, total) if total * y[j] > 0.0 else (total / slope, 0.0)
