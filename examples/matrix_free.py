"""Control a nonlinear heat equation, with a Jacobian that exists only as products.

min ½‖u − target‖² + ½α‖q‖² subject to −Δu + u³ = q on the unit square, u = 0 on its edge, and
|q| ≤ 4. The equation is stated as u + K(u³ − q) = 0 with K = (−Δ)⁻¹, which is well conditioned on
any grid. K is a dense matrix, but a sine transform applies it in O(n log n).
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


def poisson(source):
    spectrum = dstn(source.reshape(SIDE, SIDE), type=1, norm="ortho")
    return dstn(spectrum / eigenvalues, type=1, norm="ortho").ravel()


def cost(x):
    u, q = x.reshape(2, CELLS)
    return (np.sum((u - target) ** 2) + ALPHA * q @ q) / 2, np.append(u - target, ALPHA * q)


def state_equation(x):
    u, q = x.reshape(2, CELLS)
    return u + poisson(u**3 - q)


def jacobian(x):
    slope = 3 * x[:CELLS] ** 2

    def matvec(direction):
        du, dq = direction.reshape(2, CELLS)
        return du + poisson(slope * du - dq)

    def rmatvec(y):
        smoothed = poisson(y)
        return np.append(y + slope * smoothed, -smoothed)

    return LinearOperator((CELLS, 2 * CELLS), matvec=matvec, rmatvec=rmatvec, dtype=float)


limit = np.repeat([np.inf, 4.0], CELLS)
problem = psqp.Problem(
    cost,
    np.zeros(2 * CELLS),
    gradient=True,
    constraints=state_equation,
    jacobian=jacobian,
    cl=0,
    cu=0,
    xl=-limit,
    xu=limit,
)
result = psqp.solve(problem, {"verbose": 2})
saturated = np.mean(result.x[CELLS:] > 4 - 1e-6)
print(f"{2 * CELLS} variables; the control is at its limit on {saturated:.1%} of the square")
