"""The part on shapes: speed beside the fastest peer, growth with size, and time limits."""

from typing import NamedTuple

import pandas as pd
from publishing import HERE, cells, geometric_mean, listed, speed_in_words, table, times
from shape_problems import FORMS, STRUCTURES

SEED, SIZE, GROWTH = 7, 2_000, 10
SECONDS, REPEATS = 10, 3
# SLSQP's matrices are dense, so it joins only up to this many variables.
SLSQP_VARIABLES = 500
# A shape is named if its time or memory grows by more than this for ten times the size.
NOTABLE_GROWTH = 15
# The time limit is tried at a size at which most solves need longer. It holds if the solve returns
# within the allowed seconds.
HUGE, SHORT_LIMIT = 200_000, 1
ALLOWED = 1.2 * SHORT_LIMIT + 1
# Tracing memory slows a solve, and a trial holds an untraced solve too.
TRACED_SECONDS = 6 * SECONDS

OWN = HERE / "own_solvers.py"
GENERAL = "psqp=psqp:hessian=exact", "Ipopt=casadi-ipopt"
FITTING = f"psqp={OWN}:psqp_fit", f"SciPy={OWN}:scipy_fit"


class Shape(NamedTuple):
    """`function` is in shape_problems.py, and `size` is the smaller of the two."""

    name: str
    function: str
    size: int
    arguments: str = ""
    is_fit: bool = False

    def label(self, size):
        """Return the lab's name for the problem, which has the arguments in alphabetical order."""
        arguments = sorted([f"seed={SEED}", f"size={size}", *self.arguments.split()])
        return f"shape_problems.py:{self.function}:{','.join(arguments)}"


FURTHER = [
    Shape("projection", "projection", 2_400),
    Shape("ball", "ball", 10_000),
    Shape("curve", "curve", 100_000, is_fit=True),
    Shape("amplitudes", "amplitudes", 1_000, is_fit=True),
]
SHAPES = FURTHER + [
    Shape(f"{structure.__name__}/{form}", "numbered", SIZE, f"structure={i} form={j}")
    for i, structure in enumerate(STRUCTURES)
    for j, form in enumerate(FORMS)
    # These equations would outnumber the variables.
    if (structure.__name__, form) != ("tall", "equations")
]


def _run(bench, folder, sizes, solvers, **settings):
    """Run the pairs (shape, size). Return each solver's trials by the shape's name and the size."""
    if not sizes:
        return {}
    keys = {shape.label(size): (shape.name, size) for shape, size in sizes}
    by_solver = bench.run(folder, [f"{HERE}/{label}" for label in keys], solvers, **settings)
    return {
        solver: trials.set_axis(pd.MultiIndex.from_tuples(trials.index.map(keys.get)))
        for solver, trials in by_solver.items()
    }


def _run_by_kind(bench, folder, sizes, solver_count, **settings):
    """Give the fits to their solvers and the rest to theirs. Return a list of (solver, trials)."""
    runs = []
    for is_fit, solvers in (False, GENERAL), (True, FITTING):
        chosen = [(shape, size) for shape, size in sizes if shape.is_fit == is_fit]
        name = f"{folder}-fits" if is_fit else folder
        runs += _run(bench, name, chosen, solvers[:solver_count], **settings).items()
    return runs


def _ours(runs):
    return pd.concat([trials for solver, trials in runs if solver == "psqp"])


def _growth(what, values, chosen):
    """Say how a measure grows from the smaller size to the larger, where psqp finished both."""
    growth = pd.Series(
        {s.name: values[s.name, GROWTH * s.size] / values[s.name, s.size] for s in chosen}
    ).dropna()
    notable = growth[growth > NOTABLE_GROWTH].sort_values(ascending=False)
    names = listed(f"{name} ({times(ratio)})" for name, ratio in notable.items())
    return what, times(geometric_mean(growth)), times(growth.max()), names


def _time_limits(bench, chosen):
    sizes = [(shape, HUGE) for shape in chosen]
    trials = _ours(_run_by_kind(bench, "shapes-limit", sizes, 1, time_limit=SHORT_LIMIT))
    trials = trials.droplevel(1)
    late = [f"{name} ({time:.1f} s)" for name, time in trials.time.items() if time > ALLOWED]
    lost = [f"{name} ({status})" for name, status in trials.status[trials.time.isna()].items()]
    longest = f" The longest that returned took {trials.time.max():.1f} s."
    return (
        f"At a size of {HUGE:,} with `time_limit={SHORT_LIMIT}`, "
        f"{(trials.time <= ALLOWED).sum()} of {len(trials)} solves return within {ALLOWED:g} s, "
        f"and {(trials.status == 'TIME_LIMIT').sum()} end by the limit."
        + longest * bool(trials.time.notna().any())
        + f" Late or lost: {listed(late + lost)}."
    )


def shapes(bench):
    chosen = bench.choose(SHAPES)
    sizes = [(shape, factor * shape.size) for shape in chosen for factor in (1, GROWTH)]
    settings = {"time_limit": SECONDS, "repeats": REPEATS}
    runs = _run_by_kind(bench, "shapes", sizes, 2, **settings)
    ours = _ours(runs)
    few = [(s, n) for s, n in sizes if not s.is_fit and ours.n[s.name, n] <= SLSQP_VARIABLES]
    runs += _run(bench, "shapes", few, ["SLSQP=slsqp"], **settings).items()

    peers = [trials.time.where(trials.finished) for name, trials in runs if name != "psqp"]
    fastest = pd.concat(peers).groupby(level=[0, 1]).min().reindex(ours.index)
    ratios = fastest / ours.time.where(ours.finished)

    def entry(key):
        if not ours.finished[key]:
            return "fails"
        return "alone" if pd.isna(ratios[key]) else times(ratios[key]).removesuffix("×")

    entries = {
        s.name: "/".join(entry((s.name, factor * s.size)) for factor in (1, GROWTH)) for s in chosen
    }
    names = [structure.__name__ for structure in STRUCTURES]
    grid = [(name, *(entries.get(f"{name}/{form}", "–") for form in FORMS)) for name in names]
    further = listed(f"{s.name} {entries[s.name]}" for s in FURTHER if s.name in entries)
    slower = dict.fromkeys(name for name, _ in ratios.index[ratios < 1])
    mean, ours_solved, theirs = geometric_mean(ratios), ours.finished.sum(), fastest.notna().sum()

    traced = _run(bench, "shapes-memory", sizes, [f"psqp={OWN}:traced"], time_limit=TRACED_SECONDS)
    peaks = pd.to_numeric(traced["psqp"].message.where(traced["psqp"].finished))
    growth = [
        _growth("Time", ours.time.where(ours.finished), chosen),
        _growth("Memory", peaks, chosen),
    ]
    paragraphs = [
        table(["Structure", *map(str.capitalize, FORMS)], grid),
        f"The further shapes: {further}.",
        f"Of these {len(ours)} problems psqp solves {ours_solved} as a success, and some peer "
        f"{theirs}. The mean speed-up is {times(mean)}. psqp is slower, at one size or both, on: "
        f"{listed(slower)}.",
        table(["Growth for ten times the size", "Mean", "Most", f"Over {NOTABLE_GROWTH}×"], growth),
        _time_limits(bench, chosen),
    ]
    what = f"{len(ours)} generated shapes"
    return {
        "shapes": "\n\n".join(paragraphs),
        "row-shapes": cells(
            what, ours_solved, f"The fastest on each: {theirs}", speed_in_words(mean)
        ),
    }
