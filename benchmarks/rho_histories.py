"""Print how the penalty parameter ρ changed under some solvers of a run folder, for `make demo`.

python benchmarks/rho_histories.py FOLDER SOLVER...
"""

import sys

import cutest_runs

LEGEND = """
The histories of the penalty parameter rho. '0.1 (2.5)' means that rho fell to 0.1 in iteration 2,
at inner iteration 5. DUST can lower it at any inner iterate, and steering only once a subproblem is
solved. A value without brackets was set between subproblems, by a rule that both share.
"""


def history(trial):
    changes = [
        f"{rho:.2g} ({outer}.{inner})" if inner else f"{rho:.2g}"
        for outer, inner, _, rho in trial.rho_changes
        if outer > 0  # The choice of the first ρ begins the history anyway.
    ]
    return " -> ".join([f"{trial.history['rho'][0]:.2g}", *changes])


def main(folder, *solvers):
    trials = cutest_runs.load(folder)
    print(LEGEND)
    for trial in trials[trials.solver.isin(solvers)].dropna(subset="rho").itertuples():
        print(f"{trial.problem:6} {trial.solver:9} {history(trial)}")
    print()


if __name__ == "__main__":
    main(*sys.argv[1:])
