"""The five experiments of section 6.5 of Wang's thesis: linearly constrained problems.

The first two solve one quadratic subproblem by coordinate descent, the others run `psqp.minimize`.
The memory column is the peak of the whole process so far, data included.
"""

import time

import numpy as np
import problems
from common import arguments, generator, peak_memory, write_figure, write_table
from scipy.optimize import Bounds, LinearConstraint

import psqp
from subsolvers.coordinate_descent import CoordinateDescent
from subsolvers.toolbox.penalty import read_problem

MOST_SWEEPS = 200
TABLE_6_1 = {100: -4.386294, 1000: -6.671064, 2000: -7.363175, 4000: -8.055801, 6000: -8.461093}


def chosen(args, sizes, reduced):
    """Return the sizes of the thesis, its largest alone, or the first few."""
    if args.largest:
        return sizes[-1:]
    return sizes[: args.count or (len(sizes) if args.full else reduced)]


def projected_gradient(problem, estimate, cap):
    """Return the measure of Algorithm 3; the gradient of the dual is Ad + b."""
    slope, u = problem.jacobian.matvec(estimate.step) + problem.offset, estimate.multipliers
    least = np.where(problem.sets.lower == 0, -cap, 0.0)
    return np.abs(slope[np.where(slope > 0, u < cap, u > least)]).max(initial=0.0)


def sweep_table(args, name, sizes, generate):
    """Sweep to a projected gradient of 1e-6, with hard rows and with multipliers up to μ = 100."""
    curves = {}

    def rows():
        for size in sizes:
            problem = read_problem(*generate(size), None)
            m, n = problem.jacobian.shape
            for cap in (np.inf, 100.0):
                solver, residuals, start = CoordinateDescent(cap, sweeps=1), [], time.perf_counter()
                solver.start(problem, 1.0, None)
                while min(residuals, default=np.inf) > 1e-6 and len(residuals) < MOST_SWEEPS:
                    estimate = solver.advance(0.0)
                    residuals.append(projected_gradient(problem, estimate, cap))
                seconds = time.perf_counter() - start
                at_cap = np.mean(np.abs(estimate.multipliers) == cap)
                curves[f"m = {m:,}, cap {cap:g}"] = range(1, len(residuals) + 1), residuals
                cells = len(residuals), f"{residuals[-1]:.1e}", f"{at_cap:.0%}", f"{seconds:.2f}"
                yield [m, n, f"{cap:g}", *cells, peak_memory()]

    header = ["m", "n", "Cap", "Sweeps", "Projected gradient", "At the cap", "Seconds", "GB"]
    write_table(args, name, header, rows())
    write_figure(args, name, curves, "Sweep", "Projected gradient")


def first(args):
    sizes = [(5000, 1e-2), (10_000, 1e-2), (50_000, 5e-4), (100_000, 2e-4), (300_000, 3e-5)]
    sizes = chosen(args, [*sizes, (500_000, 3e-5)], 3)
    sweep_table(
        args, "6.5-first", sizes, lambda s: problems.scattered_rows(generator(args, 1, s[0]), *s)
    )


def second(args):
    sizes = chosen(args, [3000, 30_000, 90_000, 300_000, 600_000], 2)
    sweep_table(args, "6.5-second", sizes, lambda m: problems.grid_rows(generator(args, 2, m), m))


def minimized(args, objective, x0, E, e, G, p, bounds=None):
    """Solve, and measure the violation and relative stationarity from the problem's data."""
    constraints = [LinearConstraint(E, e, e), LinearConstraint(G, -np.inf, p)]
    options = {"subsolver": args.subsolver, "maxiter": 5000, "time_limit": args.time_limit}
    start = time.perf_counter()
    r = psqp.minimize(
        objective, x0, jac=True, bounds=bounds, constraints=constraints, options=options
    )
    seconds = time.perf_counter() - start
    violation = max(np.abs(E @ r.x - e).max(), (G @ r.x - p).max())
    y, w = np.split(r.multipliers, [len(e)])
    gradient = objective(r.x)[1]
    slope = np.abs(gradient + y @ E + w @ G + r.bound_multipliers).max()
    slope /= max(1.0, np.abs(gradient).max())
    cells = (
        f"{r.fun:.6f}" if abs(r.fun) < 1e3 else f"{r.fun:.9e}",
        f"{violation:.0e}",
        f"{slope:.0e}",
    )
    return [len(x0), r.status.name, r.nit, *cells, f"{seconds:.2f}", peak_memory()]


COLUMNS = ["n", "Status", "Iterations", "Objective", "Violation", "Stationarity", "Seconds", "GB"]


def third(args):
    def entropy(x):
        return x @ np.log(x), np.log(x) + 1

    def rows():
        for n in chosen(args, list(TABLE_6_1), 5):
            a = np.linspace(-1, 1, n)
            moments = np.array([a, a**2, 3 * a**3 - 2 * a, a < 0])
            G, p = np.vstack([moments, -moments]), [0.1, 0.6, -0.2, 0.4, 0.1, -0.5, 0.3, -0.3]
            ones, positive = np.ones((1, n)), Bounds(1e-12, np.inf)
            row = minimized(args, entropy, ones[0] / n, ones, np.ones(1), G, np.array(p), positive)
            yield [*row, TABLE_6_1[n]]

    write_table(args, "6.5-third", [*COLUMNS, "Table 6.1"], rows())


def least_squares(C, g):
    def objective(x):
        residual = C @ x + g
        return residual @ residual / 2, residual @ C

    return objective


def fourth(args):
    def rows(height):
        sizes = [2000, 3000, 4000, 5000, 6000]
        for n in chosen(args, sizes, 0) or [400, 800]:
            rng = generator(args, 4, n, height)
            C = problems.sparse_normal(rng, 5, 20, (height * n, n), 0.2)
            E = problems.sparse_normal(rng, 2, 5, (n // 4, n), 0.05)
            G = problems.sparse_normal(rng, 5, 10, (n // 4, n), 0.05)
            objective = least_squares(C, rng.normal(50, 200, height * n))
            p = G @ rng.normal(10, 50, n) + rng.normal(10, 4, n // 4) ** 2
            yield minimized(args, objective, np.zeros(n), E, rng.normal(5, 30, n // 4), G, p)

    write_table(args, "6.5-fourth-square", COLUMNS, rows(1))
    write_table(args, "6.5-fourth-tall", COLUMNS, rows(10))


def fifth(args):
    def rows():
        sizes = [
            (100_000, 1e-3),
            (200_000, 1e-3),
            (400_000, 1e-4),
            (800_000, 1e-4),
            (1_600_000, 1e-5),
        ]
        for n, density in chosen(args, sizes, 1):
            rng = generator(args, 5, n)
            C = problems.sparse_normal(rng, 5, 20, (n // 20, n), density)
            E = problems.sparse_normal(rng, 2, 5, (n // 20, n), density)
            G = problems.sparse_normal(rng, 5, 10, (n // 10, n), density)
            objective = least_squares(C, rng.normal(50, 400, n // 20))
            p = G @ rng.normal(3, 10, n) + rng.normal(3, 5, n // 10) ** 2
            yield minimized(args, objective, np.zeros(n), E, rng.normal(5, 100, n // 20), G, p)

    write_table(args, "6.5-fifth", COLUMNS, rows())


def more_options(parser):
    parser.add_argument("--largest", action="store_true", help="run only the paper's largest size")
    parser.add_argument("--count", type=int, help="run the first so many of the paper's sizes")
    parser.add_argument("--subsolver", default="cd", help="for experiments 3 to 5")
    parser.add_argument("--time-limit", type=float, default=3600.0, help="seconds for each solve")


if __name__ == "__main__":
    args = arguments(__doc__, (1, 2, 3, 4, 5), more_options)
    for number in args.only:
        (first, second, third, fourth, fifth)[number - 1](args)
