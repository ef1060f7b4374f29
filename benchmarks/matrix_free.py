"""Solve a semilinear elliptic control problem whose Jacobian exists only as an operator.

    min ½‖y − target‖² + α/2·‖u‖²   subject to   −Δy + y³ = u and |u| ≤ LIMIT on the unit square,

with y = 0 on its boundary and five-point differences. With K = (−Δ)⁻¹ applied by sine transforms,
the state equation is given to psqp as y + K(y³ − u) = 0. That Jacobian would be dense, and its
conditioning does not depend on the grid. `--stencil` gives the equation as it stands, whose
condition number grows with the number of grid points.

The result is judged by the optimality system of the control problem, with its own adjoint state
from a sparse factorisation, and nothing from psqp but y and u.
"""

import argparse
import resource
import sys
import time

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

import psqp

ALPHA, LIMIT = 1e-3, 12.0
TOLERANCE = 1e-5


def target(side):
    s, t = np.meshgrid(*2 * [np.arange(1, side + 1) / (side + 1)])
    return (np.sin(np.pi * s) * np.sin(2 * np.pi * t) * np.exp(s)).ravel()


def control_problem(side, stencil=False):
    cells, wanted = side**2, target(side)
    waves = 4 * (side + 1) ** 2 * np.sin(np.arange(1, side + 1) * np.pi / (2 * side + 2)) ** 2
    eigenvalues = waves[:, None] + waves

    def green(source):
        spectrum = scipy.fft.dstn(source.reshape(side, side), type=1) / eigenvalues
        return scipy.fft.idstn(spectrum, type=1).ravel()

    def five_point(state):
        grid = np.pad(state.reshape(side, side), 1)
        around = grid[:-2, 1:-1] + grid[2:, 1:-1] + grid[1:-1, :-2] + grid[1:-1, 2:]
        return 4 * state - around.ravel()

    # Either way the equation is P·y + Q·(y³ − u) = 0, with P and Q symmetric.
    P, Q = (five_point, lambda v: v / (side + 1) ** 2) if stencil else (lambda v: v, green)

    def objective(x):
        error, u = x[:cells] - wanted, x[cells:]
        return (error @ error + ALPHA * u @ u) / 2, np.concatenate([error, ALPHA * u])

    def jacobian(x):
        slope = 3 * x[:cells] ** 2

        def backward(w):
            spread = Q(w)
            return np.concatenate([P(w) + slope * spread, -spread])

        return LinearOperator(
            (cells, 2 * cells),
            lambda v: P(v[:cells]) + Q(slope * v[:cells] - v[cells:]),
            backward,
            dtype=float,
        )

    reach = np.repeat([np.inf, LIMIT], cells)
    return psqp.Problem(
        objective,
        np.zeros(2 * cells),
        gradient=True,
        constraints=lambda x: P(x[:cells]) + Q(x[:cells] ** 3 - x[cells:]),
        jacobian=jacobian,
        cl=0.0,
        cu=0.0,
        xl=-reach,
        xu=reach,
    )


def optimality_errors(side, x):
    """Return the error in the state, and the projected gradient of the reduced objective."""
    y, u = np.split(x, 2)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = (side + 1) ** 2 * sp.kronsum(line, line)
    linearised = splu(sp.csc_array(laplacian + sp.diags_array(3 * y**2)))
    state_error = linearised.solve(laplacian @ y + y**3 - u)
    gradient = ALPHA * u + linearised.solve(y - target(side))
    return np.abs(state_error).max(), np.abs(u - np.clip(u - gradient, -LIMIT, LIMIT)).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=239, help="grid points a side; n = 2·side²")
    parser.add_argument("--subsolver", nargs="+", default=["irwa", "adal"])
    parser.add_argument("--stencil", action="store_true", help="leave the equation as it stands")
    parser.add_argument("--time-limit", type=float, default=1800.0)
    parser.add_argument("--verbose", action="store_true")
    args = parser.parse_args()
    print(f"n = {2 * args.side**2:,}, m = {args.side**2:,}")
    passed = True
    for subsolver in args.subsolver:
        options = {
            "subsolver": subsolver,
            # psqp weighs a gradient by its distance to the bound, and the test here does not.
            "tol": 1e-8,
            "time_limit": args.time_limit,
            "verbose": 2 * args.verbose,
        }
        start = time.perf_counter()
        result = psqp.solve(control_problem(args.side, args.stencil), options)
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        errors = optimality_errors(args.side, result.x)
        inner = sum(row.inner_iterations for row in result.history)
        passed &= result.success and max(errors) <= TOLERANCE
        print(
            f"{subsolver}: {result.status.name} in {seconds:.1f} s and {peak:.2f} GB, "
            f"{result.nit} iterations ({inner} inner), "
            f"mean cost {result.fun / args.side**2:.8f}, "
            f"{np.mean(np.abs(np.split(result.x, 2)[1]) == LIMIT):.0%} of the controls at a bound, "
            f"state error {errors[0]:.1e}, reduced gradient {errors[1]:.1e}"
        )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
