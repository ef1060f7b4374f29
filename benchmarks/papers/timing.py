"""Time four methods of `solve_penalty` beside OSQP and Clarabel on the subproblems of 4.3 and 6.5.

All are judged by the exact penalty objective J at their x, which must be within ACCURACY of the
best possible decrease J(0) − J*. Each solver's tolerance is tightened until that holds, and the
time is that of the first run that passes, set-up included. The peers get a QP with a slack for each
row and a variable for each low-rank factor, so nothing sparse becomes dense. Rows of 6.5 have the
penalty μ = 100. J* comes from a solve that is a thousand times tighter.
"""

import multiprocessing
import time
from functools import partial

import clarabel
import numpy as np
import osqp
import problems
import scipy.sparse as sp
from common import arguments, generator, write_table

from subsolvers import LowRank, solve_penalty

METHODS = "block-irwa", "block-adal", "cd", "al"
ACCURACY = 1e-6
TOLERANCES = 10.0 ** -np.arange(4, 11)


def penalised(data):
    g, H, *rest = data
    return g / 100, H.scaled(1 / 100, 0.0), *rest


def cases(args):
    """Yield each problem's name and data, with the method that finds its optimum."""
    rng, full = partial(generator, args), args.full
    n, m = (1000, 600) if full else (300, 180)
    yield f"4.3 first, n = {n}", problems.dense_hessian(rng(1), n, m), "al"
    n = 2200 if full else 400
    yield f"4.3 second, n = {n}", problems.low_rank_hessian(rng(2), n), "al"
    data, _ = problems.l1_svm(rng(3), 39 if full else 0)
    yield f"4.3 third, n = {len(data[0])}", data, "al"
    m, density = (50_000, 5e-4) if full else (1000, 1e-2)
    yield f"6.5 first, m = {m}", penalised(problems.scattered_rows(rng(4), m, density)), "cd"
    m = 90_000 if full else 3000
    yield f"6.5 second, m = {m}", penalised(problems.grid_rows(rng(5), m)), "cd"


def objective(data, x):
    g, H, A, b, sets = data
    curved = 0 * x if H is None else H.matvec(x) if isinstance(H, LowRank) else H @ x
    return x @ (g + curved / 2) + sets.distance(A @ x + b)


def as_qp(data):
    """Return P, q, M, h and the number of equations of min ½vᵀPv + qᵀv, Mv = h or ≤ h.

    The variables are x, then Fx, then the slacks t with −t ≤ Ax + b ≤ t, or 0 ≤ t for inequalities.
    """
    g, H, A, b, sets = data
    (m, n), A = A.shape, sp.csr_array(A)
    factors = H.factors if isinstance(H, LowRank) else np.zeros((0, n))
    core = (
        sp.diags_array(H.diagonal)
        if isinstance(H, LowRank)
        else sp.csc_array((n, n) if H is None else H)
    )
    rank, slack, equal = len(factors), sp.eye_array(m), 1.0 * (sets.lower == 0)
    P = sp.block_diag([core, sp.eye_array(rank), sp.csc_array((m, m))])
    M = sp.block_array(
        [
            [sp.csr_array(factors), -sp.eye_array(rank), None],
            [A, None, -slack],
            [-sp.diags_array(equal) @ A, None, -slack],
        ]
    )
    q, h = (
        np.concatenate([g, np.zeros(rank), np.ones(m)]),
        np.concatenate([np.zeros(rank), -b, equal * b]),
    )
    return sp.csc_matrix(sp.triu(P)), q, sp.csc_matrix(M), h, rank


def by_osqp(P, q, M, h, equations, tol):
    solver, lower = osqp.OSQP(), np.where(np.arange(len(h)) < equations, h, -np.inf)
    solver.setup(P, q, M, lower, h, eps_abs=tol, eps_rel=tol, max_iter=10**7, verbose=False)
    return solver.solve(raise_error=False).x


def by_clarabel(P, q, M, h, equations, tol):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(h) - equations)]
    return np.array(clarabel.DefaultSolver(P, q, M, h, cones, settings).solve().x)


def by_toolbox(data, method, tol):
    return solve_penalty(*data, method=method, tol=tol, max_iterations=10**7).x


def timed(solve, tol, limit):
    """Return the seconds and x of one run, in a process that ends at the limit; None if it does."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def work():
        start = time.perf_counter()
        x = solve(tol)
        sender.send((time.perf_counter() - start, x))

    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    finally:
        process.kill()
        process.join()


def cell(solve, accurate, limit):
    for tol in TOLERANCES:
        try:
            run = timed(solve, tol, limit)
        except EOFError:
            return "failed"
        if run is None:
            return f"> {limit:g}"
        if accurate(run[1]):
            return f"{run[0]:.3g}"
    return "inaccurate"


def row(name, data, reference, limit):
    n = len(data[0])
    best = solve_penalty(*data, method=reference, tol=1e-3 * ACCURACY).objective
    allowed = best + ACCURACY * (objective(data, np.zeros(n)) - best)
    solvers = [partial(by_toolbox, data, method) for method in METHODS]
    solvers += [partial(peer, *as_qp(data)) for peer in (by_osqp, by_clarabel)]
    return [name, *(cell(s, lambda v: objective(data, v[:n]) <= allowed, limit) for s in solvers)]


def load_kernels():
    """Keep compilation out of the times: forked processes inherit the loaded kernels."""
    rng = np.random.default_rng(0)
    for data in (problems.low_rank_hessian(rng, 20), penalised(problems.grid_rows(rng, 1500))):
        for method in METHODS:
            solve_penalty(*data, method=method, max_iterations=2)


if __name__ == "__main__":
    args = arguments(
        __doc__,
        extend=lambda parser: parser.add_argument("--time-limit", type=float, help="for each run"),
    )
    limit = args.time_limit or (60.0 if args.full else 2.0)
    load_kernels()
    header = ["Seconds", *METHODS, "OSQP", "Clarabel"]
    write_table(args, "timing", header, (row(*case, limit) for case in cases(args)))
