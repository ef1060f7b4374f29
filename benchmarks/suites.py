"""Run one of the comparisons of docs/benchmarks.md, or resume it, and print its totals."""

import argparse
from pathlib import Path

import cutest_runs

EXACT = "psqp:hessian=exact"
WITHOUT_HESSIANS = ["psqp", "pounce-lbfgs", "uno-lbfgs", "ipopt-lbfgs"]
SUBSOLVERS = [f"psqp:subsolver={name}" for name in ("al", "cd", "irwa", "adal")]
RULES = ["psqp:penalty_update=steering", "psqp:penalty_update=fixed"]
SWEEP_RULES = [f"psqp:subsolver=cd,penalty_update={rule}" for rule in ("steering", "fixed")]

# Each is the problems, the solvers, and further keywords of `cutest_runs.run`.
COMPARISONS = {
    "small": ("small", ["psqp", "slsqp", "uno-lbfgs"], {}),
    "peers": ("small", [EXACT, "uno", "pounce", "ipopt", "pounce-lbfgs", "ipopt-lbfgs"], {}),
    "objectives": ("small", ["psqp", "ipopt"], {"tol": 1e-8}),
    "perturbed": ("small", WITHOUT_HESSIANS, {"perturb": 1}),
    "rescaled": ("small", WITHOUT_HESSIANS, {"rescale": 1}),
    "infeasible": ("hs-infeasible", ["psqp"], {}),
    "thesis": ("thesis", ["psqp", "pounce-lbfgs"], {}),
    "large": ("large", ["psqp", "pounce-lbfgs"], {}),
    "large-exact": ("thesis large", [EXACT, "pounce"], {}),
    "subsolvers": ("hs", ["psqp", *SUBSOLVERS, *SWEEP_RULES], {}),
    "subsolvers-large": ("thesis", ["psqp", *SUBSOLVERS, *RULES], {"time_limit": 3.0}),
    "rules": ("small", ["psqp", *RULES], {"time_limit": 0.5}),
    "preset": ("thesis", ["psqp:preset=thesis,tol=1e-3,maxiter=100"], {}),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("comparisons", nargs="+", choices=COMPARISONS)
    parser.add_argument("--out", type=Path, default=Path("runs"), help="gets a folder for each")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    for name in args.comparisons:
        problems, solvers, keywords = COMPARISONS[name]
        cutest_runs.run(problems.split(), solvers, args.out / name, jobs=args.jobs, **keywords)
        print(name, cutest_runs.table(args.out / name, summary=True), sep="\n", flush=True)
