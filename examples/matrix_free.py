"""Control a nonlinear heat equation, with a Jacobian and a Hessian that exist only as products.

min ½‖u − target‖² + ½α‖q‖² subject to −Δu + u³ = q on the unit square, u = 0 on its edge, and
|q| ≤ 4. The equation goes in as its five-point stencil. JJᵀ is then much like Δ², so the
preconditioner divides by that, through a sine transform.
"""

import numpy as np
from scipy.fft import dstn
from scipy.sparse.linalg import LinearOperator

import psqp

SIDE = 31  # interior grid points in each direction
CELLS = SIDE**2
ALPHA = 1e-2

grid = np.arange(1, SIDE + 1) / (SIDE + 1)
waves = (2 * (SIDE + 1) * np.sin(np.pi * grid / 2)) ** 2
eigenvalues = waves[:, None] + waves
target = np.outer(np.sin(np.pi * grid), np.sin(np.pi * grid) * (0.5 + grid)).ravel()


def stencil(u):
    """Return −Δu."""
    padded = np.pad(u.reshape(SIDE, SIDE), 1)
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return (SIDE + 1) ** 2 * (4 * u - around.ravel())


def precondition(residual):
    spectrum = dstn(residual.reshape(SIDE, SIDE), type=1, norm="ortho")
    return dstn(spectrum / eigenvalues**2, type=1, norm="ortho").ravel()


def cost(x):
    u, q = x.reshape(2, CELLS)
    return (np.sum((u - target) ** 2) + ALPHA * q @ q) / 2, np.append(u - target, ALPHA * q)


def state_equation(x):
    u, q = x.reshape(2, CELLS)
    return stencil(u) + u**3 - q


def jacobian(x):
    slope = 3 * x[:CELLS] ** 2

    def matvec(direction):
        du, dq = direction.reshape(2, CELLS)
        return stencil(du) + slope * du - dq

    def rmatvec(y):
        return np.append(stencil(y) + slope * y, -y)

    return LinearOperator((CELLS, 2 * CELLS), matvec=matvec, rmatvec=rmatvec, dtype=float)


def hessian(x, y, weight):
    diagonal = np.append(weight + 6 * x[:CELLS] * y, np.full(CELLS, weight * ALPHA))
    return LinearOperator((2 * CELLS, 2 * CELLS), matvec=lambda d: diagonal * d, dtype=float)


limit = np.repeat([np.inf, 4.0], CELLS)
problem = psqp.Problem(
    cost,
    np.zeros(2 * CELLS),
    gradient=True,
    constraints=state_equation,
    jacobian=jacobian,
    hessian=hessian,
    cl=0,
    cu=0,
    xl=-limit,
    xu=limit,
)
preconditioner = LinearOperator((CELLS, CELLS), matvec=precondition, dtype=float)
result = psqp.solve(problem, {"preconditioner": preconditioner, "verbose": 2})
saturated = np.mean(result.x[CELLS:] > 4 - 1e-6)
print(f"{2 * CELLS} variables; the control is at its limit on {saturated:.1%} of the square")
