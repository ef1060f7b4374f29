"""JᵀJ for the successive values of a sparse Jacobian."""

import numpy as np

from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr, Indices


class Gram:
    """Finds the pattern of JᵀJ once for each pattern of J, so that a product takes one pass."""

    def __init__(self) -> None:
        self._indices: Indices | None = None

    def __call__(self, J: Csr) -> tuple[Csr, Array]:
        """Return JᵀJ and its diagonal."""
        if J.indices is not self._indices:
            # Entries that count from 1 cannot cancel, and tell where those of the transpose were.
            numbered = J.with_data(np.arange(1.0, len(J.data) + 1)).to_scipy()
            transposed = numbered.T.tocsr()
            self._indices, self._places = J.indices, transposed.data.astype(np.int32) - 1
            self._transposed, self._pattern = Csr.of(transposed), Csr.of(transposed @ numbered)
        gram, diagonal = (
            self._pattern.with_data(np.empty(len(self._pattern.data))),
            np.empty(J.columns),
        )
        _multiply(J, self._transposed, self._places, gram, diagonal)
        return gram, diagonal


@kernel
def _multiply(J: Csr, transposed: Csr, places: Indices, gram: Csr, diagonal: Array) -> None:
    """Sum each row of the lower triangle in a dense vector, and copy it to the upper one."""
    sums, mirrors = np.zeros(J.columns), np.empty(J.columns, np.int32)
    for j in range(J.columns):
        squares = 0.0
        for k in range(np.uint32(transposed.indptr[j]), np.uint32(transposed.indptr[j + 1])):
            own = np.uint32(places[k])
            value = J.data[own]
            squares += value * value
            for entry in range(np.uint32(J.indptr[np.uint32(transposed.indices[k])]), own):
                sums[np.uint32(J.indices[entry])] += value * J.data[entry]
        diagonal[j] = squares
        for entry in range(gram.indptr[j], gram.indptr[j + 1]):
            i = gram.indices[entry]
            if i == j:
                gram.data[entry], mirrors[j] = squares, entry + 1
                break
            gram.data[entry] = gram.data[mirrors[i]] = sums[i]
            sums[i] = 0.0
            mirrors[i] += 1
