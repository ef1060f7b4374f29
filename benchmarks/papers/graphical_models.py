"""Sections 8.2.4, 8.2.6 and 8.3.7 of Wang's thesis: graphical models, beside ADMM.

Experiment 1 is the hub graphical lasso, 2 the hub covariance, and 3 the latent model, whose peer
needs `pip install gglasso`. Every solver must bring the objective within 1e-6 of the best possible
decrease from the diagonal estimate. Ours stop by their own test. Experiment 4 solves each model
once, to show the memory. Times are those of the CPU, so run with OMP_NUM_THREADS=1.
"""

import time
from functools import partial

import numpy as np
import scipy.linalg
from common import arguments, generator, peak_memory, write_table
from graphical_peers import HubAdmm, Judge, gglasso

import subsolvers as ss
from subsolvers.compiled import stop_interpreting
from subsolvers.graphical.covariance import Covariance
from subsolvers.graphical.hubs import largest_weight

ACCURACY = 1e-6
REFERENCE = 1e-5  # tolerance for the optima; the error in the objective is about its square
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)  # tried until one is accurate enough
INDEFINITE = 1e-4  # negative eigenvalue that ADMM's covariance is allowed
# Tables 8.1 and 8.2: sparsity and rank weights, for as many samples as variables.
LATENT_WEIGHTS = {
    1000: (0.008, 0.32),
    2000: (0.005, 0.28),
    3000: (0.0028, 0.24),
    4000: (0.002, 0.21),
}
# The peers' first penalties are the best of those tried at p = 150 and 200. Both then adapt them.
PRECISION_PENALTY, COVARIANCE_PENALTY = 2.0, 3.0
LATENT_PENALTY = 2.4  # times the square of the mean variance; gglasso's own choice is 1 in all


def sample_covariance(rng, matrix, samples, precision):
    """Draw Gaussian samples whose covariance is `matrix`, or its inverse."""
    p = len(matrix)
    scatter = np.zeros((p, p))
    for first in range(0, samples, p):
        white = rng.standard_normal((min(p, samples - first), p))
        scatter += white.T @ white
    root = np.linalg.cholesky(matrix)
    root = scipy.linalg.solve_triangular(root, np.eye(p), lower=True).T if precision else root
    return root @ (scatter / samples) @ root.T


def least_eigenvalue(matrix):
    return scipy.linalg.eigvalsh(matrix, subset_by_index=(0, 0))[0]


def hub_problem(rng, p, precision, samples=None):
    """Return the sample correlations of a model in which 3% are hubs, and its links."""
    k = max(round(0.03 * p), 1)
    V = np.zeros((p, p))
    V[:, :k] = rng.uniform(0.25, 0.75, (p, k)) * rng.choice([-1, 0, 1], (p, k), p=[0.35, 0.3, 0.35])
    V = np.tril(V, -1)
    truth = V + V.T
    np.fill_diagonal(truth, 0.1 - least_eigenvalue(truth))
    S = sample_covariance(rng, truth, samples or max(p * k // 10, 2), precision)
    deviations = np.sqrt(S.diagonal())
    return S / deviations / deviations[:, None], truth != 0


def latent_problem(rng, p):
    Y = np.tril(rng.standard_normal((p, p)) * (rng.random((p, p)) < 0.02))
    X = rng.standard_normal((p, 10))
    truth = Y + np.tril(Y, -1).T - X @ X.T / 900
    truth[np.diag_indices(p)] += abs(least_eigenvalue(truth)) + 1
    return sample_covariance(rng, truth, p, precision=True)


def likelihood(S, theta):
    try:
        return np.vdot(S, theta) - 2 * np.log(np.linalg.cholesky(theta).diagonal()).sum()
    except np.linalg.LinAlgError:
        return np.inf


def hub_objective(S, precision, weight, V):
    theta = V + V.T
    penalty = weight * np.linalg.norm(V - np.diag(V.diagonal()), axis=0).sum()
    if precision:
        return likelihood(S, theta) + penalty
    feasible = likelihood(S, theta + INDEFINITE * np.eye(len(S))) < np.inf
    return np.square(theta - S).sum() / 2 + penalty if feasible else np.inf


def latent_objective(S, weights, Y, L):
    return likelihood(S, Y - L) + weights[0] * np.abs(Y).sum() + weights[1] * np.trace(L)


def is_close(objective, best, slack, *parts):
    return abs(objective(*parts) - best.objective) <= slack


def timed(solve, accurate):
    """Return the run, as `Judge.run` does, at the loosest tolerance that is accurate enough."""
    for tol in TOLERANCES:
        start = time.process_time()
        result = solve(tol=tol)
        seconds = time.process_time() - start
        if reached := accurate(result):
            break
    return np.array([seconds, result.history[-1].inner_iterations, not reached])


def f_score(result, links):
    found = result.x != 0
    return 2 * (found & links).sum() / (found.sum() + links.sum())


def hub_rows(args, precision):
    """Time each solver at every n-th weight of the path, from the solution for the one before."""
    model = ss.hub_graphical_lasso if precision else ss.hub_covariance
    methods = {"HGLasso": {"method": "hglasso"}, "SBCD": {"method": "sbcd"}}
    methods = methods if precision else {"SBCD": {}}
    for p in args.sizes:
        S, links = hub_problem(generator(args, p, precision), p, precision)
        most = args.max_hubs or max(p // 10, 1)
        path = ss.graphical_path(model, S, 30, max_hubs=most, tol=REFERENCE)
        checked = Covariance(S)  # A path checks S once.
        model(checked, path[0].weight)
        admm = HubAdmm(S, precision, PRECISION_PENALTY if precision else COVARIANCE_PENALTY)
        totals = {}
        for index in range(min(1 + args.every // 2, len(path) - 1), len(path), args.every):
            before, best = path[index - 1], path[index]
            slack = ACCURACY * (path[0].objective - best.objective)
            close = partial(
                is_close, partial(hub_objective, S, precision, best.weight), best, slack
            )
            runs = {
                name: timed(
                    partial(model, checked, best.weight, warm_start=before, **options),
                    lambda fit, close=close: close(fit.V),
                )
                for name, options in methods.items()
            }
            if not args.no_peers:
                admm.start(before.V)
                runs["ADMM"] = admm.solve(best.weight, Judge(close)).run()
            for name, run in runs.items():
                totals[name] = totals.get(name, 0) + run
            facts = [p, f"{best.weight / path[0].weight:.2f}", len(best.hubs)]
            yield [*facts, f"{f_score(best, links):.2f}", *compared(runs)]
        yield [p, "All of these", "", "", *compared(totals)]


def latent_weights(p):
    """At sizes that the thesis does not have, the formula gives about its sparsity."""
    return LATENT_WEIGHTS.get(p, (0.008 * (1000 / p) ** 0.9, 0.32 * (1000 / p) ** 0.4))


def latent_rows(args):
    for p in args.sizes:
        S = latent_problem(generator(args, p), p)
        weights = latent_weights(p)
        solve = partial(ss.latent_graphical_lasso, S, *weights)
        best = solve(tol=REFERENCE)
        diagonal = p + np.log(S.diagonal() + weights[0]).sum()
        slack = ACCURACY * (diagonal - best.objective)
        close = partial(is_close, partial(latent_objective, S, weights), best, slack)
        runs = {"P-SBCD": timed(solve, lambda fit, close=close: close(fit.sparse, fit.low_rank))}
        if not args.no_peers:
            penalty = args.gglasso_penalty or LATENT_PENALTY * S.diagonal().mean() ** 2
            runs["gglasso"] = gglasso(S, *weights, penalty, close).run()
        facts = [p, f"{best.objective:.2f}", best.rank, f"{(best.sparse == 0).mean():.1%}"]
        yield [*facts, *compared(runs)]


def memory_rows(args):
    """Solve each model from the diagonal, with as many samples as variables."""

    def row(model, S, *weights, tol):
        start = time.process_time()
        fit = model(S, *weights, tol=tol)
        found = f"rank {fit.rank}" if hasattr(fit, "rank") else f"{len(fit.hubs)} hubs"
        seconds = f"{time.process_time() - start:.3g} ({fit.history[-1].inner_iterations})"
        return [len(S), model.__name__, tol, fit.status.name, found, seconds, peak_memory()]

    for p in args.sizes:
        for model in ss.hub_graphical_lasso, ss.hub_covariance:
            S = hub_problem(generator(args, p), p, model is ss.hub_graphical_lasso, samples=p)[0]
            yield row(model, S, 0.8 * largest_weight(Covariance(S)), tol=1e-6)
        S = latent_problem(generator(args, p), p)
        yield row(ss.latent_graphical_lasso, S, *latent_weights(p), tol=0.1)


def compared(runs):
    """Return each run's seconds and sweeps, then the last one's time over the first's.

    A run that missed the accuracy is marked, since its time is only a lower bound.
    """
    cells = [f"{'> ' * bool(miss)}{took:.3g} ({count:.0f})" for took, count, miss in runs.values()]
    seconds = [run[0] for run in runs.values()]
    return [*cells, f"{seconds[-1] / seconds[0]:.1f}"] if {"ADMM", "gglasso"} & set(runs) else cells


def options(parser):
    parser.add_argument("--sizes", type=int, nargs="+", help="p; by default 200, or 1000 if --full")
    parser.add_argument("--every", type=int, default=1, help="time every n-th weight of a path")
    parser.add_argument("--max-hubs", type=int, help="end a path beyond these; by default p/10")
    parser.add_argument("--gglasso-penalty", type=float, help="in place of the tuned one")
    parser.add_argument("--no-peers", action="store_true", help="time only our solvers")


if __name__ == "__main__":
    args = arguments(__doc__, (1, 2, 3, 4), options)
    args.sizes = args.sizes or [1000 if args.full else 200]
    stop_interpreting()
    tiny = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]  # to compile or load the kernels
    ss.hub_graphical_lasso(tiny, 0.1)
    ss.hub_covariance(tiny, 0.1)
    ss.latent_graphical_lasso(tiny, 0.1, 0.1)
    hub_facts = ["p", "Weight over the largest", "Hubs", "F-score"]
    experiments = {
        1: ("8.2.4", hub_facts, ["HGLasso", "SBCD", "ADMM"], hub_rows(args, precision=True)),
        2: ("8.2.6", hub_facts, ["SBCD", "ADMM"], hub_rows(args, precision=False)),
        3: ("8.3.7", ["p", "Objective", "Rank", "Zeros"], ["P-SBCD", "gglasso"], latent_rows(args)),
    }
    for number in sorted(experiments.keys() & args.only):
        name, facts, solvers, rows = experiments[number]
        solvers = solvers[:-1] if args.no_peers else [*solvers, f"{solvers[-1]} over {solvers[0]}"]
        write_table(args, name, facts + solvers, rows)
    if 4 in args.only:
        header = ["p", "Model", "tol", "Status", "Found", "Time", "The process's peak so far, GB"]
        write_table(args, "graphical-memory", header, memory_rows(args))
    print("\nTimes are seconds, with the sweeps or iterations in brackets.")
