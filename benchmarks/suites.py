"""Run comparisons that `make bench` leaves out, or resume them, and print their totals.

    python benchmarks/suites.py small large hard --jobs 2

These have more peers and seeds than the published ones, and the suites' own time limits.
A name may be a pattern, such as "units-*". The small problems come from S2MPJ and the large ones
from pycutest, unless --source says otherwise.
"""

import argparse
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import cutest_runs
from cutest_runs.presentation.comparison import OTHER_MINIMUM
from cutest_runs.suites import resolve

EXACT = "psqp exact=psqp:hessian=exact"
# The published tables and their figure take the peers in this order.
LBFGS_PEERS = ["Ipopt=casadi-ipopt-lbfgs", "POUNCE=pounce-lbfgs", "Uno=uno-lbfgs", "SLSQP=slsqp"]
EXACT_PEERS = ["Ipopt=casadi-ipopt", "POUNCE=pounce", "Uno=uno"]
ALL_PEERS = ["slsqp", "trust-constr"] + [
    name + mode for name in ("casadi-ipopt", "ipopt", "pounce", "uno") for mode in ("", "-lbfgs")
]
SUBSOLVERS = ("al", "cd", "irwa", "adal")
BY_RULE = ["psqp"] + [
    f"{name} {rule}=psqp:subsolver={name},penalty_update={rule}"
    for name in SUBSOLVERS
    for rule in ("dust", "steering")
]
PUBLISHED_AND_OURS = "irwa", "thesis-irwa", "adal", "thesis-adal"
# Coordinate descent takes no exact Hessian.
WITH_HESSIAN = [f"{name}=psqp:subsolver={name},hessian=exact" for name in ("al", "irwa", "adal")]
SEEDS, UNTUNED_SEED = range(1, 17), 14  # psqp was tuned on the seeds before that one


class Batch(NamedTuple):
    """Suites, of which "known" is the part of `small` with a known solution; solvers; and further
    keywords of `cutest_runs.run`."""

    suites: str
    solvers: list[str]
    keywords: dict


def batch(suites, *solvers, **keywords):
    return Batch(suites, list(solvers), keywords)


# Solves of a few milliseconds are repeated where their times matter.
COMPARISONS = {
    "small": batch("small", "psqp", *LBFGS_PEERS, repeats=3),
    "peers": batch("small", EXACT, *EXACT_PEERS, repeats=3),
    "large": batch("thesis large", "psqp", *LBFGS_PEERS[:2]),
    "large-exact": batch("thesis large", EXACT, *EXACT_PEERS[:2]),
    "hard": batch("hard", "psqp", LBFGS_PEERS[0]),
    "hard-exact": batch("hard", EXACT, EXACT_PEERS[0]),
    "fill": batch(
        "CVXQP2", EXACT, "psqp", "casadi-ipopt", "casadi-ipopt-lbfgs", "pounce", "pounce-lbfgs"
    ),
    **{f"units-{seed}": batch("known", "psqp", EXACT, units=seed) for seed in SEEDS},
    "units-peers": batch("known", *LBFGS_PEERS, "Ipopt exact=casadi-ipopt", units=UNTUNED_SEED),
    "units-large": batch("thesis", "psqp", units=UNTUNED_SEED),
    "differences": batch("known", "psqp", "SLSQP=slsqp", derivatives=False),
    **{
        f"differences-{seed}": batch("known", "psqp", "SLSQP=slsqp", units=seed, derivatives=False)
        for seed in SEEDS
    },
    "shifted": batch("known", "psqp", "SLSQP=slsqp", shift=UNTUNED_SEED),
    "shifted-differences": batch(
        "known", "psqp", "SLSQP=slsqp", shift=UNTUNED_SEED, derivatives=False
    ),
    "subsolvers": batch("small", *BY_RULE),
    "subsolvers-exact": batch("small", *WITH_HESSIAN),
    "subsolvers-infeasible": batch("hs-infeasible", *BY_RULE),
    "subsolvers-large": batch("thesis", *BY_RULE),
    "published": batch("hs", *(f"{name}=psqp:subsolver={name}" for name in PUBLISHED_AND_OURS)),
    "rules": batch("small", "psqp", "psqp:penalty_update=steering", "psqp:penalty_update=fixed"),
    "objectives": batch("known", "psqp", EXACT_PEERS[0], tol=1e-8),
    "perturbed": batch("small", "psqp", *LBFGS_PEERS, perturb=1),
    "rescaled": batch("small", "psqp", *LBFGS_PEERS, rescale=1),
    "infeasible": batch("hs-infeasible", "psqp"),
    # Each peer's setting is the loosest that keeps its count: compare these two.
    "tolerance": batch("hs", *ALL_PEERS),
    "tolerance-looser": batch("hs", *ALL_PEERS, tol=1e-5),
}


def problems(suite):
    specs = resolve(["small" if suite == "known" else suite])
    return [spec.label for spec in specs if suite != "known" or spec.best_objective is not None]


def run(name, args):
    suites, solvers, keywords = COMPARISONS[name]
    by_suite = {suite: problems(suite)[:: args.every] for suite in suites.split()}
    small = suites in ("small", "known", "hs", "hs-infeasible")
    trials = cutest_runs.run(
        [label for labels in by_suite.values() for label in labels],
        [solver for solver in solvers if solver.partition("=")[0] not in args.without],
        args.out / name,
        source=args.source or ("s2mpj" if small else "pycutest"),
        time_limit=args.time_limit,
        jobs=args.jobs,
        **keywords,
    )
    print(f"\n# {name}\n\n{cutest_runs.table(args.out / name, summary=True)}")
    for suite, labels in by_suite.items():
        part = trials[trials.problem.isin(labels)].set_index("problem")
        by_solver = dict(list(part.groupby("solver", sort=False)))
        print(f"\n{suite}, against the first solver:\n{text(against_first(by_solver))}")
        if solvers == BY_RULE:
            print(f"\n{suite}, DUST over steering:\n{text(dust_over_steering(by_solver))}")


def text(lines):
    return pd.DataFrame.from_dict(lines, orient="index").to_string(float_format="{:.2f}".format)


def ratio(mine, theirs, chosen, shift=0):
    """The geometric mean of mine/theirs over the chosen problems."""
    return np.exp(np.log((mine[chosen] + shift) / (theirs[chosen] + shift)).mean())


def against_first(by_solver):
    """Counts, and the ratio of times where both succeeded, also at equal objectives only."""
    first, lines = next(iter(by_solver.values())), {}
    for name, own in by_solver.items():
        both = own.solved & own.success & first.solved & first.success
        same = both & ((own.f - first.f).abs() <= OTHER_MINIMUM * first.f.abs().clip(lower=1))
        lines[name] = {
            "solved": own.solved.sum(),
            "infeasible": (own.status == "INFEASIBLE").sum(),
            "both succeed": both.sum(),
            "time": ratio(own.time, first.time, both),
            "equal objectives": same.sum(),
            "time on those": ratio(own.time, first.time, same),
        }
    return lines


def dust_over_steering(by_solver):
    """For each subsolver, ratios over the problems that it settled under both rules."""
    lines = {}
    for name in SUBSOLVERS:
        dust, steering = by_solver.get(f"{name} dust"), by_solver.get(f"{name} steering")
        if dust is None or steering is None:
            continue
        both = settled(dust) & settled(steering)
        lines[name] = {
            "DUST settles": settled(dust).sum(),
            "steering settles": settled(steering).sum(),
            "both": both.sum(),
            # The shift admits runs that start at the solution.
            "inner": ratio(dust.inner_iterations, steering.inner_iterations, both, shift=1),
            "outer": ratio(dust.iterations, steering.iterations, both, shift=1),
            "time": ratio(dust.time, steering.time, both),
        }
    return lines


def settled(trials):
    """Solved as a success, or found infeasible where no solution is known."""
    infeasible = (trials.status == "INFEASIBLE") & trials.best_objective.isna()
    return (trials.solved & trials.success) | infeasible


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("comparisons", nargs="*", metavar="NAME", help=", ".join(COMPARISONS))
    add("--out", type=Path, default=Path("runs"), help="gets a folder for each")
    add("--jobs", type=int, default=1)
    add("--source", choices=["s2mpj", "pycutest"])
    add("--time-limit", type=float, metavar="SECONDS", help="in place of the suites' own")
    add("--every", type=int, default=1, metavar="K", help="take only every K-th problem")
    add("--without", nargs="+", default=[], metavar="SOLVER", help="as the tables call them")
    args = parser.parse_args()
    names = [[name for name in COMPARISONS if fnmatch(name, each)] for each in args.comparisons]
    if not all(names) or not names:
        parser.error(f"expected names among {', '.join(COMPARISONS)}")
    for name in dict.fromkeys(name for matches in names for name in matches):
        run(name, args)


if __name__ == "__main__":
    main()
