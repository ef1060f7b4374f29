"""The two matrices of a subproblem, in the form that compiled kernels take."""

from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64
from numba.extending import intrinsic

from subsolvers.compiled import compiled_as, kernel, routine
from subsolvers.linalg.matrices import Array, Csr, LowRank, add_transposed, multiply

NO_VALUES: Array = np.empty(0)
NO_ENTRIES = Csr(NO_VALUES, np.empty(0, np.int32), np.zeros(1, np.int32), 0)
_NO_FACTORS = np.empty((0, 0))


class Model(NamedTuple):
    """The Jacobian A and H = scale·(diag(diagonal) + entries + FᵀSF) + shift·I.

    A part of H that is absent is empty. `entries` that may be indefinite come with a `diagonal`
    of zeros, to which kernels add what it takes to make H convex.
    """

    jacobian: Csr
    diagonal: Array
    entries: Csr
    factors: Array
    signs: Array
    scale: float
    shift: float

    @classmethod
    def of(
        cls,
        hessian: LowRank | Csr,
        jacobian: Csr,
        scale: float,
        shift: float,
        indefinite: bool = False,
    ) -> "Model":
        scale, shift = float(scale), float(shift)
        if isinstance(hessian, LowRank):
            factors = np.ascontiguousarray(hessian.factors, np.float64)
            return cls(jacobian, hessian.diagonal, NO_ENTRIES, factors, hessian.signs, scale, shift)
        diagonal = np.zeros(hessian.columns) if indefinite else NO_VALUES
        return cls(jacobian, diagonal, hessian, _NO_FACTORS, NO_VALUES, scale, shift)


@kernel
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


def _type_larger(context: Any, size: Any, value: Any) -> Any:
    """Positive numbers are ordered as their bits are, and a maximum of integers vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size, value = arguments
        zero, integer = size.type(0.0), context.get_value_type(int64)
        value = builder.select(builder.fcmp_ordered(">", value, zero), value, zero)
        old, new = builder.bitcast(size, integer), builder.bitcast(value, integer)
        bits = builder.select(builder.icmp_signed(">", new, old), new, old)
        return builder.bitcast(bits, size.type)

    return float64(float64, float64), generate


_larger_by_bits: Any = intrinsic(_type_larger)


@compiled_as(lambda size, value: _larger_by_bits(size, value))
def larger(size: float, value: float) -> float:
    """Return the larger of the two, for a `size` of at least 0. A `value` of NaN is passed over."""
    return max(size, value)


@kernel
def largest(vector: Array) -> float:
    """Return the infinity norm."""
    size = 0.0
    for i in range(len(vector)):
        size = larger(size, abs(vector[i]))
    return size


@kernel
def are_finite(first: Array, second: Array) -> bool:
    total = 0.0
    for i in range(len(first)):
        total += 0.0 * first[i]
    for i in range(len(second)):
        total += 0.0 * second[i]
    return total == 0.0


@kernel
def assign(target: Array, source: Array) -> None:
    """target[:] = source, which as a slice would take seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@routine
def _clears(vector: Array, out: Array) -> bool:
    """Set a product to zero if its vector is zero, as it is at the start of each subproblem."""
    for j in range(len(vector)):
        if vector[j] != 0.0:
            return False
    for i in range(len(out)):
        out[i] = 0.0
    return True


@routine
def apply_hessian(model: Model, vector: Array, out: Array) -> None:
    """out = H·vector."""
    entries, factors, diagonal = model.entries, model.factors, model.diagonal
    if _clears(vector, out):
        return
    if entries.columns:
        multiply(entries.data, entries.indices, entries.indptr, vector, out)
        for j in range(len(diagonal)):
            out[j] += diagonal[j] * vector[j]
    else:
        for j in range(len(out)):
            out[j] = diagonal[j] * vector[j]
    for k in range(len(model.signs)):
        factor = factors[k]
        weight = model.signs[k] * dot(factor, vector)
        for j in range(len(out)):
            out[j] += weight * factor[j]
    scale, shift = model.scale, model.shift
    for j in range(len(out)):
        out[j] = scale * out[j] + shift * vector[j]


@routine
def apply_rows(jacobian: Csr, vector: Array, out: Array) -> None:
    """out = (A·vector, vector): the bounds count as rows m to m + n."""
    m = len(jacobian.indptr) - 1
    if not _clears(vector, out):
        multiply(jacobian.data, jacobian.indices, jacobian.indptr, vector, out[:m])
        assign(out[m:], vector)


@routine
def add_rows_transposed(jacobian: Csr, multipliers: Array, out: Array) -> None:
    """out += Aᵀy + z, for multipliers = (y, z)."""
    m = len(jacobian.indptr) - 1
    add_transposed(jacobian.data, jacobian.indices, jacobian.indptr, multipliers[:m], out)
    bounds = multipliers[m:]
    for j in range(len(out)):
        out[j] += bounds[j]


@routine
def diagonal_entry(matrix: Csr, row: int) -> float:
    for entry in range(np.uint32(matrix.indptr[row]), np.uint32(matrix.indptr[row + 1])):
        if matrix.indices[entry] == row:
            return float(matrix.data[entry])
    return 0.0


@routine
def typical_curvature(model: Model) -> float:
    """Return the mean size of the diagonal of H, without its low-rank part."""
    entries, total = model.entries, 0.0
    for j in range(len(model.diagonal)):
        total += model.diagonal[j]
    for row in range(len(entries.indptr) - 1):
        total += abs(diagonal_entry(entries, row))
    return model.scale * total / model.jacobian.columns + model.shift
