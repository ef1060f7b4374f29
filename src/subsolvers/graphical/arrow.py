"""A matrix Θ = V + Vᵀ in which only the k columns of the hubs reach beyond the diagonal.

With the hubs first, Θ = [A Bᵀ; B D] for a diagonal D. It is definite if D and the Schur complement
C = A − BᵀD⁻¹B are, and its inverse is W = diag(0, D⁻¹) + UC⁻¹Uᵀ with U = [I; −D⁻¹B]. A step in one
column of V is a rank-two update of C. So only C⁻¹ is kept, and a step costs pk operations, not p².
"""

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.graphical import rank_two
from subsolvers.graphical.rank_two import add_multiple
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import dot

_MAX_NEWTON_STEPS, _NEWTON_TOLERANCE = 50, 1e-14


class Arrow:
    """`columns[a]` is column `hubs[a]` of V, with 0 in place of its diagonal entry."""

    def __init__(self, hubs: np.ndarray, columns: Array, diagonal: Array) -> None:
        self.hubs, self.columns, self.diagonal = hubs, columns, diagonal

    def norms(self) -> Array:
        return np.sqrt(np.einsum("aj,aj->a", self.columns, self.columns))

    def with_hubs(self, kept: np.ndarray, added: np.ndarray) -> "Arrow":
        """Return a copy with the columns at the places `kept`, and empty ones for `added`."""
        columns = np.vstack([self.columns[kept], np.zeros((len(added), len(self.diagonal)))])
        return Arrow(np.append(self.hubs[kept], added), columns, self.diagonal.copy())

    def hub_rows(self) -> Array:
        """Return Θ[hubs], with 0 in place of the diagonal."""
        rows = self.columns.copy()
        rows[:, self.hubs] += self.columns[:, self.hubs].T
        return rows

    def reciprocals(self) -> Array:
        """Return the diagonal of D⁻¹, with 0 at the hubs."""
        reciprocals = 1 / self.diagonal
        reciprocals[self.hubs] = 0.0
        return reciprocals

    def eliminate(self) -> tuple[Array, Array]:
        """Return Uᵀ and C."""
        basis, block = self.columns * -self.reciprocals(), self.columns[:, self.hubs]
        complement = block + block.T + np.diag(self.diagonal[self.hubs]) + basis @ self.columns.T
        basis[np.arange(len(self.hubs)), self.hubs] = 1.0
        return basis, complement

    def share_links(self) -> None:
        """Lower the penalty at the same Θ, by sharing each link between two hubs as their norms.

        Steps in single columns can only shift such a link by about the weight in each sweep.
        """
        block = self.columns[:, self.hubs]
        norms = self.norms()
        shares = norms[:, None] / (norms[:, None] + norms + np.finfo(float).tiny)
        self.columns[:, self.hubs] = (block + block.T) * shares


@routine
def shrink(
    column: Array, gradient: Array, metric: Array, scale: float, weight: float, step: Array
) -> float:
    """Fill `step` with the d that minimises gᵀd + ½·scale·Σ metric·d² + weight·‖column + d‖.

    Return gᵀd plus the change of the last term. With h = scale·metric and c = h·column − g, the
    new column is 0 if ‖c‖ ≤ weight, and else ct/(ht + weight), where t is its own norm.
    """
    for j in range(len(step)):
        step[j] = scale * metric[j] * column[j] - gradient[j]
    norm = 0.0
    for _ in range(_MAX_NEWTON_STEPS):  # on 1/‖c/(ht + weight)‖ = 1, which is concave in t
        square = derivative = 0.0
        for j in range(len(step)):
            share = 1 / (scale * metric[j] * norm + weight)
            term = (step[j] * share) ** 2
            square += term
            derivative += term * share * scale * metric[j]
        if square <= 1 + _NEWTON_TOLERANCE:
            break
        norm += square * (np.sqrt(square) - 1) / derivative
    slope = growth = 0.0
    for j in range(len(step)):
        step[j] = step[j] * norm / (scale * metric[j] * norm + weight) - column[j]
        slope += gradient[j] * step[j]
        growth += step[j] * (2 * column[j] + step[j])
    both = norm + np.sqrt(dot(column, column))
    return slope + weight * growth / both if both > 0 else 0.0


@kernel
def measure_step(
    hubs: np.ndarray,
    columns: Array,
    reciprocals: Array,
    inverse: Array,
    step: Array,
    reduced: Array,
    image: Array,
    scratch: Array,
) -> float:
    """For a step d, fill `reduced` with Uᵀd and `image` with C⁻¹Uᵀd, and return dᵀD⁻¹d."""
    for j in range(len(step)):
        scratch[j] = reciprocals[j] * step[j]
    np.dot(columns, scratch, reduced)
    for b in range(len(hubs)):
        reduced[b] = step[hubs[b]] - reduced[b]
    np.dot(inverse, reduced, image)
    return dot(step, scratch)


@routine
def update_inverse(
    inverse: Array,
    a: int,
    length: float,
    corner: float,
    reduced: Array,
    images: Array,
    partners: Array,
) -> None:
    """Update C⁻¹ for C + u·eᵀ + e·uᵀ, with e the a-th unit vector and u = length·Uᵀd + corner·e.

    `reduced` and `images[0]` are as `measure_step` left them.
    """
    for b in range(len(inverse)):
        images[1, b] = inverse[a, b]
        images[0, b] *= length
        reduced[b] *= length
    reduced[a] += corner
    add_multiple(images[0], corner, images[1])
    rank_two.correction(images, dot(reduced, images[0]), images[0, a], images[1, a], partners)
    rank_two.add_products(inverse, images, partners)
