"""Solve a 3-D control problem of which psqp sees only products, beside CasADi's Ipopt.

    min ½‖y − target‖² + α/2·‖u‖²   subject to   −Δy + y³ = u and |u| ≤ LIMIT on the unit cube,

with y = 0 on its boundary. The Jacobian is the plain seven-point stencil as an operator, the
Hessians are products too, and the preconditioner is (−Δ)⁻² by SciPy's sine transform. Ipopt gets
the sparse matrices, and building them is not timed.

Both are judged by the control problem's own optimality system, from nothing but their y and u.
"""

import argparse
import resource
import sys
import time
from collections import Counter

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, cg

import psqp

ALPHA, LIMIT = 1e-3, 12.0
TOLERANCE = 1e-5


def target(side):
    r, s, t = np.meshgrid(*3 * [np.arange(1, side + 1) / (side + 1)], sparse=True)
    return (np.sin(np.pi * r) * np.sin(np.pi * s) * np.sin(2 * np.pi * t) * np.exp(s)).ravel()


def operator(shape, forward, backward=None):
    return LinearOperator(shape, forward, backward or forward, dtype=float)


def stencil(side, values):
    """Return −Δ·values."""
    grid = values.reshape(side, side, side)
    total = 6 * grid
    for axis in range(3):
        ahead, behind = np.moveaxis(total, axis, 0), np.moveaxis(grid, axis, 0)
        ahead[1:] -= behind[:-1]
        ahead[:-1] -= behind[1:]
    return (side + 1) ** 2 * total.ravel()


def inverse_laplacian(side, power):
    waves = (2 * (side + 1) * np.sin(np.arange(1, side + 1) * np.pi / (2 * side + 2))) ** 2
    eigenvalues = (waves[:, None, None] + waves[:, None] + waves) ** power

    def divide(values):
        spectrum = scipy.fft.dstn(values.reshape(eigenvalues.shape), type=1) / eigenvalues
        return scipy.fft.idstn(spectrum, type=1, overwrite_x=True).ravel()

    return operator((side**3, side**3), divide)


def solve_by_psqp(side, options):
    """Return the result, and how often the Hessian and the preconditioner were applied."""
    cells, wanted, counts = side**3, target(side), Counter()
    curvature, smooth = np.repeat([1.0, ALPHA], cells), inverse_laplacian(side, 2)

    def objective(x):
        error, u = x[:cells] - wanted, x[cells:]
        return (error @ error + ALPHA * u @ u) / 2, np.concatenate([error, ALPHA * u])

    def hessp(x, direction):
        counts["hessp"] += 1
        return curvature * direction

    def equation(x):
        return stencil(side, x[:cells]) + x[:cells] ** 3 - x[cells:]

    def jacobian(x):
        slope = 3 * x[:cells] ** 2
        return operator(
            (cells, 2 * cells),
            lambda v: stencil(side, v[:cells]) + slope * v[:cells] - v[cells:],
            lambda w: np.concatenate([stencil(side, w) + slope * w, -w]),
        )

    def equation_hessian(x, multipliers):
        diagonal = np.concatenate([6 * x[:cells] * multipliers, np.zeros(cells)])
        return operator((2 * cells, 2 * cells), lambda v: diagonal * v)

    def precondition(residual):
        counts["preconditioner"] += 1
        return smooth @ residual

    reach = np.repeat([np.inf, LIMIT], cells)
    result = psqp.minimize(
        objective,
        np.zeros(2 * cells),
        jac=True,
        hessp=hessp,
        bounds=Bounds(-reach, reach),
        constraints=NonlinearConstraint(equation, 0.0, 0.0, jacobian, equation_hessian),
        options={"preconditioner": operator((cells, cells), precondition), **options},
    )
    return result, counts


def solve_by_ipopt(side, time_limit):
    """Return x, the solver's statistics and the seconds of the solve."""
    import casadi

    cells, line = side**3, sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    laplacian = casadi.DM(sp.csc_matrix((side + 1) ** 2 * sp.kronsum(sp.kronsum(line, line), line)))
    y, u = casadi.MX.sym("y", cells), casadi.MX.sym("u", cells)
    nlp = {
        "x": casadi.vertcat(y, u),
        "f": (casadi.sumsqr(y - target(side)) + ALPHA * casadi.sumsqr(u)) / 2,
        "g": laplacian @ y + y**3 - u,
    }
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_wall_time": time_limit}
    solver = casadi.nlpsol("ipopt", "ipopt", nlp, {"print_time": False, "ipopt": settings})
    reach, start = np.repeat([np.inf, LIMIT], cells), time.perf_counter()
    x = solver(x0=0.0, lbx=-reach, ubx=reach, lbg=0.0, ubg=0.0)["x"].full().ravel()
    return x, solver.stats(), time.perf_counter() - start


def optimality_errors(side, x):
    """Return the error in the state, and the projected gradient of the reduced objective."""
    y, u = np.split(x, 2)
    linearised = operator((len(y), len(y)), lambda v: stencil(side, v) + 3 * y**2 * v)
    state_error, adjoint = (
        cg(linearised, source, rtol=1e-10, M=inverse_laplacian(side, 1))[0]
        for source in (stencil(side, y) + y**3 - u, y - target(side))
    )
    moved = np.clip(u - (ALPHA * u + adjoint), -LIMIT, LIMIT)
    return np.abs(state_error).max(), np.abs(u - moved).max()


def report(solver, side, success, x, work, seconds):
    """Print a line of the table, and tell whether the point passes the test."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    (y, u), errors = np.split(x, 2), optimality_errors(side, x)
    cost = (np.sum((y - target(side)) ** 2) + ALPHA * u @ u) / (2 * side**3)
    cells = [solver, f"{len(x):,}", "yes" if success else "no", *work, f"{seconds:.1f}"]
    cells += [f"{peak:.2f}", f"{cost:.8f}", *(f"{error:.0e}" for error in errors)]
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return success and max(errors) <= TOLERANCE


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    sides = {"type": int, "nargs": "*", "metavar": "SIDE"}
    parser.add_argument("--sides", default=[20, 40, 80], help="for psqp; n = 2·side³", **sides)
    parser.add_argument("--ipopt", default=[20], help="the sides for Ipopt", **sides)
    parser.add_argument("--subsolver", nargs="+", default=["adal"], choices=["adal", "irwa"])
    parser.add_argument("--time-limit", type=float, default=300.0, help="seconds for each solve")
    parser.add_argument("--verbose", action="store_true")
    args = parser.parse_args()
    header = ["Solver", "n", "Success", "Iterations", "Inner", "CG steps", "hessp", "Seconds"]
    header += ["Peak GB so far", "Mean cost", "State error", "Reduced gradient"]
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    passed = True
    for subsolver in args.subsolver if args.sides else []:
        solve_by_psqp(4, {"subsolver": subsolver})  # loads the kernels
    for side in args.sides:
        for subsolver in args.subsolver:
            options = {"subsolver": subsolver, "time_limit": args.time_limit}
            start = time.perf_counter()
            result, counts = solve_by_psqp(side, {**options, "verbose": 2 * args.verbose})
            seconds = time.perf_counter() - start
            inner = sum(row.inner_iterations for row in result.history)
            work = result.nit, inner, counts["preconditioner"], counts["hessp"]
            passed &= report(subsolver, side, result.success, result.x, work, seconds)
    for side in args.ipopt:
        x, stats, seconds = solve_by_ipopt(side, args.time_limit)
        report("Ipopt", side, stats["success"], x, (stats["iter_count"], "", "", ""), seconds)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
