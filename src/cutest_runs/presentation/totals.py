"""The tables that sum a comparison up: a headline of a few figures, and the details."""

from collections import Counter
from collections.abc import Callable, Iterator

from cutest_runs.presentation.comparison import (
    Comparison,
    Entrant,
    objective_order,
    shifted_geometric_mean,
    won_and_lost,
)
from cutest_runs.presentation.grid import Cell, Grid, cell
from cutest_runs.records.results import Record
from cutest_runs.verdict import as_low_as

# About the cost of an easy problem, below which differences should not count for much.
SHIFTS = {"time": 0.01, "iterations": 10, "evaluations": 10}

# The first cell has plain words as its text. Its value, which CSV shows, never changes.
Line = list[Cell]


def headline(comparison: Comparison) -> Grid:
    """A column for each solver: how many it solved, how often it was wrong, and at what cost."""
    entrants = comparison.entrants
    lines = [
        [cell("problems"), *(cell(len(entrant.records)) for entrant in entrants)],
        _count(cell("solved"), entrants, lambda record: record["solved"]),
        _count(
            Cell("success claimed, but not solved", "false successes"),
            entrants,
            lambda record: record["false_success"],
        ),
        _count(cell("  plainly wrong"), entrants, lambda record: record["plainly_wrong"]),
    ]
    if len(entrants) == 1:
        lines += [_mean(comparison, measure, "typical ") for measure in ("time", "evaluations")]
    else:
        lines += [_ratio(entrants, measure) for measure in ("time", "evaluations")]
    return Grid(["", *(entrant.label for entrant in entrants)], lines)


def details(comparison: Comparison) -> Grid:
    """The other counts and means, how each solver fares against the first, and the statuses."""
    entrants = comparison.entrants
    lines = [
        *_counts(entrants),
        *_means(comparison),
        *(_against_first(entrants) if len(entrants) > 1 else ()),
        *_statuses(entrants),
    ]
    return Grid(["in detail", *(entrant.label for entrant in entrants)], lines)


def totals(comparison: Comparison) -> Grid:
    """The headline, the details and the swept options as one table, with each line once."""
    first = headline(comparison)
    lines = {str(line[0].value).strip(): line for line in first.lines + details(comparison).lines}
    entrants = comparison.entrants
    swept = [
        [cell(f"sweep {option}"), *(cell(each.swept.get(option)) for each in entrants)]
        for option in dict.fromkeys(option for each in entrants for option in each.swept)
    ]
    return Grid(first.header, [*lines.values(), *swept])


def _count(name: Cell, entrants: list[Entrant], test: Callable[[Record], bool]) -> Line:
    return [name, *(cell(sum(map(test, entrant.records.values()))) for entrant in entrants)]


def _counts(entrants: list[Entrant]) -> Iterator[Line]:
    def at_best(record: Record) -> bool:
        known = record["solved"] and record["f"] is not None
        return known and as_low_as(record["f"], record["best_objective"])

    def settled(record: Record) -> bool:
        ended = record["solved"] or record["status"] == "INFEASIBLE"
        return record["best_objective"] is None and ended

    unknown = _count(cell("no known solution"), entrants, lambda r: r["best_objective"] is None)
    counts = [each.value for each in unknown[1:]]
    yield _count(cell("solved, and ended as a success"), entrants, _finished)
    if counts != [len(entrant.records) for entrant in entrants]:
        yield _count(cell("solved at the best known objective"), entrants, at_best)
    if any(counts):
        ended = _count(cell("  ended infeasible or solved"), entrants, settled)
        shares = map(_share, [each.value for each in ended[1:]], counts)
        yield from (unknown, ended, [cell("  as a share"), *shares])


def _finished(record: Record) -> bool:
    return record["solved"] and record["success"]


def _finished_by(entrants: list[Entrant]) -> list[str]:
    return [p for p in entrants[0].records if all(entrant.finished(p) for entrant in entrants)]


def _mean(comparison: Comparison, measure: str, prefix: str = "  typical ") -> Line:
    """The shifted geometric mean over the problems on which every solver succeeded."""
    entrants, common = comparison.entrants, _finished_by(comparison.entrants)
    name, pattern = ("time (s)", ".4f") if measure == "time" else (measure, ".1f")
    costs = [[entrant.cost(problem, measure) for problem in common] for entrant in entrants]
    means = [cell(shifted_geometric_mean(each, SHIFTS[measure]), pattern) for each in costs]
    return [Cell(prefix + name, f"{name}, shifted geometric mean"), *means]


def _ratio(entrants: list[Entrant], measure: str) -> Line:
    """The geometric mean of each solver's cost over the first's, where both succeeded."""
    first = entrants[0]
    line = [
        Cell(f"{measure}, relative to the first", f"{measure} over the first's, geometric mean")
    ]
    for entrant in entrants:
        both = _finished_by([first, entrant])
        ratios = [entrant.cost(p, measure) / first.cost(p, measure) for p in both]
        mean = shifted_geometric_mean(ratios, 0)
        line.append(Cell(cell(mean, ".2f").text, None if entrant is first else mean))
    return line


def _means(comparison: Comparison) -> Iterator[Line]:
    entrants, shared = comparison.entrants, comparison.shared()
    common = _finished_by(entrants)
    yield [
        Cell("a success for every solver", "solved by all"),
        *[cell(len(common))] * len(entrants),
    ]
    yield from (_mean(comparison, measure) for measure in SHIFTS)
    for key, name in (
        ("inner_iterations", "inner iterations"),
        ("factorizations", "factorisations"),
    ):
        counts = [[each.records[problem][key] for problem in common] for each in entrants]
        means = [mean_count(each) for each in counts]
        if any(mean is not None for mean in means):
            title = Cell(f"  typical {name}", f"{name}, shifted geometric mean")
            yield [title, *(cell(mean, ".1f") for mean in means)]

    charged = [
        [e.cost(p, "time") if e.solved(p) else e.time_limit(p) for p in shared] for e in entrants
    ]
    means = [shifted_geometric_mean(times, SHIFTS["time"]) for times in charged]
    title = Cell("typical time (s), failures at the limit", "mean time (s), failures at the limit")
    yield [title, *(cell(mean, ".4f") for mean in means)]
    spent = [sum(record["time"] or 0.0 for record in e.records.values()) for e in entrants]
    yield [cell("total time (s)"), *(cell(seconds, ".2f") for seconds in spent)]
    yield [cell("share of time in evaluations"), *map(_evaluation_share, entrants)]


def mean_count(counts: list[int | None]) -> float | None:
    """None for a count that the solver, or the release that ran it, does not report."""
    known = [count for count in counts if count is not None]
    mean = shifted_geometric_mean(known, SHIFTS["iterations"]) if known == counts else None
    return mean and max(mean, 0.0)


def _evaluation_share(entrant: Entrant) -> Cell:
    timed = [r for r in entrant.records.values() if r["evaluation_time"] is not None and r["time"]]
    return _share(sum(r["evaluation_time"] for r in timed), sum(r["time"] for r in timed))


def _against_first(entrants: list[Entrant]) -> Iterator[Line]:
    duels = [_duel(entrant, entrants[0]) for entrant in entrants[1:]]
    for name in duels[0]:
        yield [cell(name), cell(None), *(cell(duel[name]) for duel in duels)]


def _duel(entrant: Entrant, first: Entrant) -> dict[str, int]:
    both = [p for p in first.records if first.solved(p) and entrant.solved(p)]
    order = Counter(objective_order(entrant.records[p]["f"], first.records[p]["f"]) for p in both)
    won, lost = won_and_lost(entrant, first)
    return {
        "solved where the first failed": len(won),
        "failed where the first solved": len(lost),
        "solved by it and the first": len(both),
        "  a success for both, so in the ratios": len(_finished_by([first, entrant])),
        "  objective better than the first's": order[-1],
        "  objective worse than the first's": order[1],
    }


def _statuses(entrants: list[Entrant]) -> Iterator[Line]:
    counts = [Counter(record["status"] for record in each.records.values()) for each in entrants]
    for status, _ in sum(counts, Counter()).most_common():
        yield [cell(f"status {status}"), *(cell(count[status]) for count in counts)]


def _share(part: float, whole: float) -> Cell:
    return cell(part / whole if whole else None, ".1%")
