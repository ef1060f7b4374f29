"""A sweep as a grid: its last option goes across, and the others go down."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from cutest_runs.presentation.comparison import Comparison, Entrant
from cutest_runs.presentation.grid import Cell, Grid, cell
from cutest_runs.presentation.totals import mean_count
from cutest_runs.records.results import Record

# Counts over all the problems. All but the first are left out where every one is zero.
COUNTS: dict[str, Callable[[Record], bool]] = {
    "solved": lambda record: record["solved"],
    "found infeasible": lambda record: _is_found_infeasible(record),
    "false successes": lambda record: record["false_success"],
}
MEANS = {"typical inner iterations": "inner_iterations", "typical iterations": "iterations"}


class Sweep(NamedTuple):
    """One solver of one folder, at each combination of the same options."""

    base: str
    options: tuple[str, ...]
    entrants: list[Entrant]

    def settled(self) -> list[str]:
        """The problems that each combination has solved as a success, or found infeasible."""
        return [
            problem
            for problem in self.entrants[0].records
            if all(
                each.finished(problem) or _is_found_infeasible(each.records.get(problem))
                for each in self.entrants
            )
        ]

    def caption(self) -> str:
        problems = len({problem for each in self.entrants for problem in each.records})
        return (
            f"The sweep of {self.base} over {', '.join(self.options)}, on {problems} "
            f"problem{'s' * (problems != 1)}. A typical count is a shifted geometric mean over "
            f"the {len(self.settled())} that every combination solved as a success or found "
            "infeasible."
        )

    def grid(self) -> Grid:
        *down, across = self.options
        rows: dict[str, dict[str, Entrant]] = {}
        for entrant in self.entrants:
            row = rows.setdefault(_setting(entrant, down), {})
            row[_setting(entrant, [across])] = entrant
        columns = list(dict.fromkeys(column for row in rows.values() for column in row))
        lines = []
        for title, cells in self._measures():
            if down:
                lines.append([cell(title), *[cell(None)] * len(columns)])
            for name, row in rows.items():
                shown = [cells[row[each].label] if each in row else cell(None) for each in columns]
                lines.append([cell(f"  {name}" if down else title), *shown])
        return Grid([self.base, *columns], lines)

    def _measures(self) -> Iterator[tuple[str, dict[str, Cell]]]:
        """Each measure's title, and its cells by label."""
        for title, test in COUNTS.items():
            counts = {each.label: sum(map(test, each.records.values())) for each in self.entrants}
            if title == "solved" or any(counts.values()):
                yield title, {label: cell(count) for label, count in counts.items()}
        settled = self.settled()
        for title, field in MEANS.items():
            spent = {e.label: [e.records[p][field] for p in settled] for e in self.entrants}
            yield title, {label: cell(mean_count(each), ".1f") for label, each in spent.items()}

    def most_varied(self, count: int) -> list[str]:
        """The problems with the most different histories of ρ, in the order of the run."""

        def histories(problem: str) -> int:
            records = (each.records[problem] for each in self.entrants if problem in each.records)
            return len({tuple(each["history"].get("rho", ())) for each in records} - {()})

        drawn = [problem for problem in self.entrants[0].records if histories(problem)]
        chosen = sorted(drawn, key=histories, reverse=True)[:count]
        return [problem for problem in drawn if problem in chosen]


def sweeps_of(comparison: Comparison) -> list[Sweep]:
    found: dict[Any, Sweep] = {}
    for entrant in comparison.entrants:
        if entrant.swept:
            folder = entrant.label.removesuffix(entrant.solver)  # Empty with only one.
            base = folder + entrant.run.manifest["sweep"][entrant.solver]["base"]
            new = Sweep(base, tuple(entrant.swept), [])
            found.setdefault((base, frozenset(new.options)), new).entrants.append(entrant)
    return list(found.values())


def _setting(entrant: Entrant, options: list[str]) -> str:
    return ", ".join(f"{option}={entrant.swept[option]}" for option in options)


def _is_found_infeasible(record: Record | None) -> bool:
    """Where a solution is known, that status is a failure."""
    return bool(record and record["status"] == "INFEASIBLE" and record["best_objective"] is None)
