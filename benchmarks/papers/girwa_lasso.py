"""The lasso of section 5.3 of Wang's thesis: GIRWA against ADMM, on ½‖Ax − b‖² + β‖x‖₁.

The thesis gives neither b, ε⁰ nor ADMM's penalty. Here b is standard normal, ε⁰ = 1, and ADMM
runs with two penalties. Objectives are relative to a dual bound, whose error the first row shows.
"""

import numpy as np
from common import arguments, generator, write_figure, write_table

from subsolvers import Function, girwa

CHECKPOINTS = (20, 100, 500)
VARIANTS = {
    "Algorithm 1": {"relaxation": 1.0, "accelerated": False},
    "Algorithm 2": {"relaxation": 1.0},
    "GIRWA, default, plain": {"accelerated": False},
    "GIRWA, default": {},
}


def admm(fit, norm, n, penalty):
    """Return the objectives of the textbook method."""
    z, dual, values = np.zeros(n), np.zeros(n), []
    for _ in range(CHECKPOINTS[-1]):
        x = fit.prox(z - dual, 1 / penalty)
        z = norm.prox(x + dual, 1 / penalty)
        dual += x - z
        values.append(fit.value(z) + norm.value(z))
    return values


def lower_bound(A, b, beta, x):
    """Evaluate the lasso's dual at the residual, scaled to be feasible."""
    residual = b - A @ x
    residual *= min(1.0, beta / np.abs(residual @ A).max())
    return residual @ b - residual @ residual / 2


def rows(args):
    m, n = (600, 5000) if args.full else (120, 1000)
    rng = generator(args)
    A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    fit = Function.least_squares(A, b)
    for beta in (5.0, 10.0):
        terms, zero = [fit, Function.l1_norm(beta)], np.zeros(n)
        x = girwa(terms, zero, tol=1e-8, max_iterations=3000).x
        best = lower_bound(A, b, beta, x)
        error = sum(term.value(x) for term in terms) / best - 1
        yield [f"{beta:.0f}", "The bound's error, at most", *[f"{error:.1e}"] * len(CHECKPOINTS)]
        runs = {f"ADMM, penalty {penalty}": admm(*terms, n, penalty) for penalty in (1, m)}
        for name, options in VARIANTS.items():
            result = girwa(terms, zero, tol=1e-14, max_iterations=CHECKPOINTS[-1], **options)
            runs[name] = [row.objective for row in result.history]
        curves = {name: (range(len(run)), np.array(run) / best - 1) for name, run in runs.items()}
        write_figure(
            args, f"5.3-beta-{beta:.0f}", curves, "Iteration", "Objective over the optimum"
        )
        for name, (_, excess) in curves.items():
            yield [f"{beta:.0f}", name, *(f"{excess[:k][-1]:.1e}" for k in CHECKPOINTS)]


if __name__ == "__main__":
    args = arguments(__doc__)
    write_table(args, "5.3", ["β", "Method", *(f"After {k}" for k in CHECKPOINTS)], rows(args))
