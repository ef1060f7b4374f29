"""Print when each of a run folder's solvers changed the penalty parameter ρ, for `make demo`."""

import sys

import cutest_runs


def history(trial):
    """Return the values of ρ in order, each with the iteration and inner iteration that set it."""
    changes = [f"{rho:.2g} at {outer}.{inner}" for outer, inner, _, rho in trial.rho_changes]
    return " > ".join([f"{trial.history['rho'][0]:.2g}", *changes])


def histories(folder):
    """Yield a line for each trial, on the problems where some solver changed ρ."""
    trials = cutest_runs.load(folder).dropna(subset="rho")
    yield "The penalty parameter rho. '0.1 at 2.5' was set in iteration 2, at inner iteration 5."
    for problem, own in trials.groupby("problem", sort=False):
        if any(own.rho_changes):
            for trial in own.itertuples():
                yield f"{problem:6} {trial.solver:9} {history(trial)}"


if __name__ == "__main__":
    print(*histories(sys.argv[1]), sep="\n")
