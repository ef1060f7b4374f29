"""What is said beneath the tables: which problems went wrong, and why."""

from collections import defaultdict

from cutest_runs.presentation.comparison import Comparison, Entrant, won_and_lost
from cutest_runs.presentation.details import result, why
from cutest_runs.presentation.sweeps import sweeps_of

# Trials that ended without an answer from the solver. Their reasons need the user's attention.
MISHAPS = {"ERROR", "CRASHED", "KILLED", "MEMORY_LIMIT", "MISSING", "SETUP_ERROR", "UNSUPPORTED"}
# A summary gives at most this many reasons, each with at most this many problems.
SUMMARY_LENGTH = 8


def definitions(comparison: Comparison) -> list[str]:
    """What the solvers are that the user has named. The first combination stands for a sweep."""
    later = {entrant.label for sweep in sweeps_of(comparison) for entrant in sweep.entrants[1:]}
    named = [entrant for entrant in comparison.entrants if entrant.solver != entrant.definition]
    return [f"{each.label} is {each.definition}." for each in named if each.label not in later]


def failures(comparison: Comparison, summary: bool) -> list[str]:
    """A sentence for each reason why trials failed. A `summary` has only the first mishaps."""
    solvers_by_case: dict[tuple[str, str], list[str]] = defaultdict(list)
    for problem in comparison.problems:
        for entrant in comparison.entrants:
            record = entrant.records.get(problem)
            if record and not record["solved"] and (not summary or record["status"] in MISHAPS):
                reason = ": ".join(dict.fromkeys([result(record), str(why(record))]))
                solvers_by_case[problem, reason].append(entrant.label)
    problems_by_cause: dict[tuple[str, str], list[str]] = defaultdict(list)
    for (problem, reason), solvers in solvers_by_case.items():
        by = "" if len(solvers) == len(comparison.entrants) else f" with {' and '.join(solvers)}"
        problems_by_cause[by, reason].append(problem)

    most = SUMMARY_LENGTH if summary else None
    sentences = []
    for (by, reason), problems in problems_by_cause.items():
        others = len(problems) - len(problems[:most])
        listed = ", ".join(problems[:most]) + f" and {others} more" * bool(others)
        sentences.append(f"{listed}{by}: {reason}")
    left_out = len(sentences) - len(sentences[:most])
    return sentences[:most] + [f"`psqp table` gives {left_out} more reasons."] * bool(left_out)


def named_problems(comparison: Comparison) -> list[tuple[str, list[str]]]:
    """Headed lists of false successes, worse minima, and what later folders won and lost."""
    lists = [
        (f"{heading} of {entrant.label}", names)
        for heading, key in (
            ("False successes", "false_success"),
            ("Plainly wrong successes", "plainly_wrong"),
        )
        for entrant in comparison.entrants
        if (names := sorted(p for p, record in entrant.records.items() if record[key]))
    ]
    # A sweep would get such a list for each combination, and the table of problems marks them too.
    for entrant in (each for each in comparison.entrants if not each.swept):
        if names := sorted(p for p in entrant.records if comparison.is_outdone(entrant, p)):
            lists.append((f"Solved by {entrant.label} at a worse minimum than another's", names))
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
