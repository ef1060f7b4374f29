"""The three experiments of section 4.3 of Wang's thesis: IRWA against ADAL, in CG steps.

Each runs as published, and in our version for general sets, which needs no parameters.
"""

import time

import numpy as np
import problems
from common import arguments, generator, write_figure, write_table

from subsolvers import LowRank, ThesisAdal, ThesisIrwa, solve_penalty
from subsolvers.splitting.adal import BlockAdal
from subsolvers.splitting.block_irwa import BlockIrwa
from subsolvers.toolbox.penalty import read_problem

REDUCTIONS = (0.5, 0.75, 0.9, 0.95)
MOST_CG_STEPS = 1500


def solvers(relaxation, reduction, mu):
    return {
        "thesis-irwa": ThesisIrwa(relaxation, reduction, patience=MOST_CG_STEPS),
        "thesis-adal": ThesisAdal(mu),
        "block-irwa": BlockIrwa(factorize=False),
        "block-adal": BlockAdal(factorize=False),
    }


def steps_to_reduce_gap(solver, data):
    """Count the CG steps to each reduction of the gap at x = 0, u = 0; inf if out of reach."""
    g, H, _, b, sets = data
    newton = H.inverse().matvec(g) if isinstance(H, LowRank) else np.linalg.solve(H, g)
    targets = (1 - np.array(REDUCTIONS)) * (sets.distance(b) + g @ newton / 2)
    steps = np.full(len(targets), np.inf)
    solver.start(read_problem(*data, None), 1.0, None)
    while steps[-1] == np.inf and solver.system.cg_steps < MOST_CG_STEPS:
        estimate = solver.advance(0.0)
        steps[(estimate.primal - estimate.dual <= targets) & np.isinf(steps)] = (
            solver.system.cg_steps
        )
        if estimate.final:
            break
    return steps


def first(args):
    counts = {}
    for index in range(args.count or (500 if args.full else 5)):
        data = problems.dense_hessian(generator(args, 1, index))
        for name, solver in solvers(2000.0, 0.6, 100.0).items():
            counts.setdefault(name, []).append(steps_to_reduce_gap(solver, data))
    header = ["Method", *(f"Median to {r:.0%}" for r in REDUCTIONS), "Most to 95%", "Over 460"]
    rows, curves = [], {}
    for name, steps in counts.items():
        last = np.sort(np.array(steps)[:, -1])
        medians = (f"{value:.0f}" for value in np.median(steps, axis=0))
        rows.append([name, *medians, f"{last[-1]:.0f}", f"{(last > 460).sum()} of {len(last)}"])
        curves[name] = last, 100 * np.arange(1, len(last) + 1) / len(last)
    write_table(args, "4.3-first", header, rows)
    write_figure(args, "4.3-first", curves, "CG steps", "% with the gap cut by 95%", log=False)


def second(args):
    def rows():
        for j in range(1, 1 + (args.count or (20 if args.full else 4))):
            n, cells = 200 + 500 * (j - 1), []
            data = problems.low_rank_hessian(generator(args, 2, j), n)
            for solver in solvers(10 ** (2 + 1.3 * np.log(j + 10)), 0.5, 500.0 * (1 + j)).values():
                start = time.perf_counter()
                steps = steps_to_reduce_gap(solver, data)[-1]
                cells.append(f"{steps:.0f} ({time.perf_counter() - start:.2f} s)")
            yield [n, *cells]

    write_table(args, "4.3-second", ["n", *solvers(1.0, 0.5, 1.0)], rows())


def third(args):
    irwa = {"stop": "step", "tol": 1e-4, "residual_tol": 1e-8, "relaxation": 1e4, "reduction": 0.7}
    adal = {"stop": "step", "tol": 0.05, "method": "adal", "mu": 1.0, "max_iterations": 150}
    methods = {
        "thesis-irwa": irwa,
        "thesis-irwa, not accelerated": irwa | {"accelerated": False},
        "thesis-adal": adal,
        "block-irwa": {"method": "block-irwa", "max_iterations": 2000},
        "block-adal": {"method": "block-adal", "max_iterations": 2000},
    }
    figures = []
    for j in range(args.count or (40 if args.full else 3)):
        data, informative = problems.l1_svm(generator(args, 3, j), j)
        best = solve_penalty(*data, method="al", tol=1e-9).objective
        results = [solve_penalty(*data, factorize=False, **options) for options in methods.values()]
        figures.append(
            [
                [r.objective / best - 1, r.history[-1].inner_iterations]
                + [(np.abs(r.x[informative:]) >= zero).sum() for zero in (1e-3, 1e-4, 1e-5)]
                for r in results
            ]
        )
    header = ["Method", "Objective over the optimum", "CG steps"]
    header += [f"False nonzeros at {zero}" for zero in ("1e-3", "1e-4", "1e-5")]
    rows = [
        [name, f"{excess:.1e}", *(f"{count:.0f}" for count in counts)]
        for name, (excess, *counts) in zip(methods, np.median(figures, axis=0), strict=True)
    ]
    write_table(args, "4.3-third", header, rows)
    figures = np.array(figures)
    for rival, name in ((2, "ADAL"), (1, "plain IRWA")):
        lower, fewer = (figures[:, 0, :2] < figures[:, rival, :2]).sum(axis=0)
        print(f"Of {len(figures)}, IRWA beats {name} in objective on {lower}, in steps on {fewer}.")


if __name__ == "__main__":
    args = arguments(
        __doc__,
        (1, 2, 3),
        lambda parser: parser.add_argument("--count", type=int, help="problems in each experiment"),
    )
    for number in args.only:
        (first, second, third)[number - 1](args)
