"""Sweep DUST's parameters on half of `small` and of `thesis`, and check settings on the rest.

    python benchmarks/dust.py sweep
    python benchmarks/dust.py check beta_phi=0.3 beta_v=0.8,theta=0.02

`sweep` prints the lab's grids. `check` sets the defaults, each given setting and steering side by
side, on the other halves and on `hs-infeasible`. Both resume. `thesis` needs pycutest.
"""

import argparse
from pathlib import Path

from suites import problems, ratio, settled, text

import cutest_runs

# Two planes through the defaults. The first decides how far rho falls, and the second when a solve
# ends and a violation counts.
PLANES = [
    {"theta": [0.02, 0.1, 0.5], "beta_v": [0.1, 0.5, 0.8]},
    {"omega": [1e-6, 1e-2], "beta_phi": [0.1, 0.3, 0.7, 0.9]},
]
# Each suite's source, and its seconds for a solve. They are short, since most runs need far less.
SUITES = {"small": ("s2mpj", 3), "hs-infeasible": ("s2mpj", 3), "thesis": ("pycutest", 20)}


def run(args, suite, labels, solvers, sweep=None):
    source, seconds = SUITES[suite]
    folder = args.out / f"dust-{args.command}-{suite}"
    trials = cutest_runs.run(
        labels, solvers, folder, sweep=sweep, source=source, time_limit=seconds, jobs=args.jobs
    )
    return folder, trials


def sweep(args):
    solvers = [f"{name}=psqp:subsolver={name}" for name in args.subsolvers or ("auto", "adal")]
    for suite in args.suites or ("small", "thesis"):
        for plane in PLANES:
            folder, _ = run(args, suite, problems(suite)[::2], solvers, plane)
        print(f"\n# {suite}\n\n{cutest_runs.table(folder, summary=True)}")


def check(args):
    settings = ["", *args.settings, "penalty_update=steering"]
    for suite in args.suites or SUITES:
        labels = problems(suite) if suite == "hs-infeasible" else problems(suite)[1::2]
        lines = {}
        for name in args.subsolvers or ("auto", "cd", "irwa", "adal"):
            titles = [f"{name} {each or 'defaults'}" for each in settings]
            solvers = [
                f"{t}=psqp:subsolver={name},{s}" for t, s in zip(titles, settings, strict=True)
            ]
            trials = run(args, suite, labels, solvers)[1].set_index("problem")
            by_title = {title: trials[trials.solver == title] for title in titles}
            for title, own in by_title.items():
                lines[title] = against(own, by_title[titles[0]])
        print(f"\n# {suite}: {len(labels)} problems; ratios are over the defaults\n\n{text(lines)}")


def against(own, defaults):
    """Counts, and ratios over the problems that both have settled."""
    both = settled(own) & settled(defaults)
    # The shift admits runs that start at the solution.
    ratios = {
        name: ratio(own[column], defaults[column], both, shift=1)
        for name, column in (
            ("inner", "inner_iterations"),
            ("outer", "iterations"),
            ("evaluations", "objective_evaluations"),
        )
    }
    counts = {"solved": own.solved, "settled": settled(own), "false": own.false_success}
    return {name: each.sum() for name, each in counts.items()} | ratios


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", choices=["sweep", "check"])
    parser.add_argument("settings", nargs="*", metavar="OPTION=VALUE,...", help="for check")
    parser.add_argument("--subsolvers", nargs="+", metavar="NAME")
    parser.add_argument("--suites", nargs="+", choices=SUITES)
    parser.add_argument("--out", type=Path, default=Path("runs"))
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    {"sweep": sweep, "check": check}[arguments.command](arguments)
