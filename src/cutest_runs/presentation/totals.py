"""The tables that sum a comparison up."""

from collections import Counter
from collections.abc import Iterator

from cutest_runs.presentation.comparison import (
    Comparison,
    Entrant,
    objective_order,
    shifted_geometric_mean,
    won_and_lost,
)
from cutest_runs.presentation.grid import Cell, Grid, cell

# About the cost of an easy problem, below which differences should not count for much.
SHIFTS = {"time": 0.01, "iterations": 10, "evaluations": 10}

Line = tuple[str, list[Cell]]


def totals(comparison: Comparison) -> Grid:
    """A column for each solver: counts, means, and how it fares against the first."""
    entrants = comparison.entrants
    lines = [
        *_counts(entrants),
        *_means(comparison),
        *(_against_first(entrants) if len(entrants) > 1 else ()),
        *_statuses(entrants),
    ]
    header = ["", *(entrant.label for entrant in entrants)]
    return Grid(header, [[cell(name), *cells] for name, cells in lines])


def named_problems(comparison: Comparison) -> list[tuple[str, list[str]]]:
    """Headed lists of the false successes, and of what each later folder won and lost."""
    lists = [
        (f"False successes of {entrant.label}", names)
        for entrant in comparison.entrants
        if (names := sorted(p for p, row in entrant.rows.items() if row["false_success"]))
    ]
    for entrant, reference in _pairs_across_folders(comparison):
        won, lost = won_and_lost(entrant, reference)
        changes = {"Won": won, "Lost": lost} if won or lost else {"Won or lost": []}
        for verb, names in changes.items():
            lists.append((f"{verb} by {entrant.label} against {reference.label}", names))
    return lists


def _pairs_across_folders(comparison: Comparison) -> list[tuple[Entrant, Entrant]]:
    """Each later folder's solvers with their namesakes in the first, or if none, with its first."""
    first = [e for e in comparison.entrants if e.run is comparison.entrants[0].run]
    pairs = []
    for run in comparison.runs:
        later = [e for e in comparison.entrants if e.run is run and run is not first[0].run]
        namesakes = [(e, other) for e in later for other in first if e.solver == other.solver]
        pairs += namesakes or [(entrant, first[0]) for entrant in later]
    return pairs


def _counts(entrants: list[Entrant]) -> Iterator[Line]:
    yield "problems", [cell(len(entrant.rows)) for entrant in entrants]
    for name, key in (("solved", "solved"), ("false successes", "false_success")):
        yield name, [cell(sum(row[key] for row in each.rows.values())) for each in entrants]
    unknown = [
        [row for row in entrant.rows.values() if row["best_objective"] is None]
        for entrant in entrants
    ]
    if any(unknown):
        yield "no known solution", [cell(len(rows)) for rows in unknown]
        settled = [sum(r["solved"] or r["status"] == "INFEASIBLE" for r in rs) for rs in unknown]
        yield "  ended infeasible or solved", list(map(cell, settled))
        yield "  as a share", list(map(_share, settled, map(len, unknown)))


def _means(comparison: Comparison) -> Iterator[Line]:
    entrants, shared = comparison.entrants, comparison.shared()
    common = [problem for problem in shared if all(e.solved(problem) for e in entrants)]
    yield "solved by all", [cell(len(common))] * len(entrants)
    for measure, shift in SHIFTS.items():
        means = [
            shifted_geometric_mean([e.cost(p, measure) for p in common], shift) for e in entrants
        ]
        name, pattern = ("time (s)", ".4f") if measure == "time" else (measure, ".1f")
        yield f"  {name}, shifted geometric mean", [cell(mean, pattern) for mean in means]

    charged = [
        [e.cost(p, "time") if e.solved(p) else e.time_limit(p) for p in shared] for e in entrants
    ]
    means = [shifted_geometric_mean(times, SHIFTS["time"]) for times in charged]
    yield "mean time (s), failures at the limit", [cell(mean, ".4f") for mean in means]
    spent = [sum(row["time"] or 0.0 for row in e.rows.values()) for e in entrants]
    yield "total time (s)", [cell(seconds, ".2f") for seconds in spent]
    yield "share of time in evaluations", list(map(_evaluation_share, entrants))


def _evaluation_share(entrant: Entrant) -> Cell:
    rows = [row for row in entrant.rows.values() if row["evaluation_time"] is not None]
    return _share(sum(row["evaluation_time"] for row in rows), sum(row["time"] for row in rows))


def _against_first(entrants: list[Entrant]) -> Iterator[Line]:
    duels = [_duel(entrant, entrants[0]) for entrant in entrants[1:]]
    for name in duels[0]:
        yield name, [cell(None), *(duel[name] for duel in duels)]


def _duel(entrant: Entrant, first: Entrant) -> dict[str, Cell]:
    both = [problem for problem in first.rows if first.solved(problem) and entrant.solved(problem)]
    ratios = [entrant.cost(problem, "time") / first.cost(problem, "time") for problem in both]
    order = Counter(objective_order(entrant.rows[p]["f"], first.rows[p]["f"]) for p in both)
    won, lost = won_and_lost(entrant, first)
    return {
        "solved where the first failed": cell(len(won)),
        "failed where the first solved": cell(len(lost)),
        "solved by it and the first": cell(len(both)),
        "  time over the first's, geometric mean": cell(shifted_geometric_mean(ratios, 0), ".2f"),
        "  objective better than the first's": cell(order[-1]),
        "  objective worse than the first's": cell(order[1]),
    }


def _statuses(entrants: list[Entrant]) -> Iterator[Line]:
    counts = [Counter(row["status"] for row in entrant.rows.values()) for entrant in entrants]
    for status, _ in sum(counts, Counter()).most_common():
        yield f"status {status}", [cell(count[status]) for count in counts]


def _share(part: float, whole: float) -> Cell:
    return cell(part / whole if whole else None, ".1%")
