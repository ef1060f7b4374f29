"""`solve_qp`, the method of Chiche and Gilbert, beside Clarabel on CUTEst's convex QPs and LPs.

Each problem is solved as given and in random units. A run has solved it if it claims success, and
in the given units no limit is missed by more than 1e-6 and the objective is within 1e-6 of the
optimum, both relative to at least 1. A claim is wrong if it fails that test at 1e-4, or calls
the problem infeasible or unbounded. The optimum is Clarabel's at a tolerance of 1e-11, and problems
without one are left out.
"""

from collections import Counter

import clarabel
import numpy as np
import scipy.sparse as sp
from common import arguments, generator, write_table

import subsolvers as ss
from cutest_runs.sources import load
from cutest_runs.suites import catalogue
from subsolvers.compiled import stop_interpreting

REFERENCE, SOLVED, WRONG = 1e-11, 1e-6, 1e-4
SECONDS = 20


def as_convex_qp(problem):
    """Return f(0) and (g, H, A, lower, upper), or None if it is no convex QP."""
    n, m, zero = problem.n, problem.m, np.zeros(problem.n)
    other = np.random.default_rng(0).uniform(1, 2, n)
    values = problem.hessian(zero, np.zeros(m), 1.0)
    if not np.allclose(values, problem.hessian(other, np.zeros(m), 1.0), rtol=1e-12, atol=0):
        return None
    H = sp.csr_array((values, problem.hessian_pattern), shape=(n, n))
    H = H + sp.tril(H, -1).T
    used = np.unique(H.nonzero()[0])
    if len(used) and np.linalg.eigvalsh(H[used][:, used].toarray())[0] < -1e-12 * abs(H).max():
        return None
    A = sp.csr_array((problem.jacobian(zero), problem.jacobian_pattern), shape=(m, n))
    offset = problem.constraints(zero)
    if not np.allclose(problem.constraints(other), offset + A @ other):
        return None
    limits = np.append(problem.cl - offset, problem.xl), np.append(problem.cu - offset, problem.xu)
    A = sp.vstack([A, sp.eye_array(n)], format="csr")
    return problem.objective(zero), (problem.gradient(zero), H, A, *limits)


def in_random_units(rng, g, H, A, lower, upper):
    """Return D and the problem in z = x/D, with its rows and objective rescaled too."""
    D, R = 10 ** rng.uniform(-4, 4, len(g)), 10 ** rng.uniform(-4, 4, len(lower))
    F, columns = 10 ** rng.uniform(-6, 6), sp.diags_array(D)
    H, A = F * columns @ H @ columns, sp.diags_array(R) @ A @ columns
    return D, (F * D * g, (H + H.T) / 2, A, R * lower, R * upper)


def ours(*qp):
    result = ss.solve_qp(*qp, time_limit=SECONDS)
    return result.status.name, result.x


def peer(g, H, A, lower, upper, tol=None):
    fixed = lower == upper
    low, high = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    rows = sp.csc_matrix(sp.vstack([A[fixed], -A[low], A[high]]))
    limits = np.concatenate([lower[fixed], -lower[low], upper[high]])
    cones = [clarabel.ZeroConeT(fixed.sum()), clarabel.NonnegativeConeT(low.sum() + high.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, SECONDS
    if tol:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    triangle = sp.csc_matrix(sp.triu(H))
    solution = clarabel.DefaultSolver(triangle, g, rows, limits, cones, settings).solve()
    claims = {
        "Solved": "CONVERGED",
        "PrimalInfeasible": "INFEASIBLE",
        "DualInfeasible": "UNBOUNDED",
    }
    return claims.get(str(solution.status), str(solution.status)), np.array(solution.x)


def verdict(status, x, best, constant, qp):
    if status != "CONVERGED":
        return "wrong" if status in ("INFEASIBLE", "UNBOUNDED") else "gave up"
    g, H, A, lower, upper = qp
    nearest = np.clip(A @ x, lower, upper)
    violation = (np.abs(A @ x - nearest) / np.maximum(1, np.abs(nearest))).max()
    value, least = (constant + v @ (g + H @ v / 2) for v in (x, best))
    error = max(violation, abs(value - least) / max(1, abs(least)))
    return "solved" if error <= SOLVED else "nearly" if error <= WRONG else "wrong"


def count(args):
    totals = {}
    for spec in catalogue(args.problems, kind="linear"):
        stated = as_convex_qp(load(spec, args.source))
        if not stated:
            continue
        status, best = peer(*stated[1], tol=REFERENCE)
        if status != "CONVERGED":
            print(f"{spec.label} is left out: {status}; solve_qp says {ours(*stated[1])[0]}")
            continue
        other = in_random_units(generator(args, *spec.label.encode()), *stated[1])
        for units, (D, qp) in {"as given": (1.0, stated[1]), "in random units": other}.items():
            for name, solve in {"solve_qp": ours, "Clarabel": peer}.items():
                status, z = solve(*qp)
                outcome = verdict(status, D * z, best, *stated)
                totals.setdefault(f"{name}, {units}", Counter())[outcome] += 1
                if solve is ours and outcome != "solved":
                    print(f"{spec.label} {units}: {status}, {outcome}", flush=True)
    return totals


def options(parser):
    parser.add_argument("problems", nargs="*", default=["small"], help="suites or names")
    parser.add_argument("--source", default="s2mpj")


if __name__ == "__main__":
    args = arguments(__doc__, extend=options)
    stop_interpreting()
    outcomes = ["solved", "nearly", "gave up", "wrong"]
    rows = [[name, *(counts[each] for each in outcomes)] for name, counts in count(args).items()]
    write_table(args, "quadratic-programs", ["Solver", *map(str.capitalize, outcomes)], rows)
