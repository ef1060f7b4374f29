"""Run folders laid side by side, and the statistics that compare their solvers."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutest_runs.errors import UsageError
from cutest_runs.problem import Vector
from cutest_runs.records.folder import Run, read_run
from cutest_runs.records.results import Record
from cutest_runs.suites.files import distinct_endings
from cutest_runs.verdict import OBJECTIVE_MARGIN

# The least cost that a solve counts as, so that a ratio exists when the start is the solution.
LEAST_COST = {"time": 1e-6, "iterations": 1, "evaluations": 1}
# Objectives that differ by this share belong to different minima, and not just to tolerances.
OTHER_MINIMUM = 1e-4


@dataclass(frozen=True)
class Entrant:
    """One solver of one folder, with its records by problem."""

    label: str
    solver: str
    run: Run
    records: dict[str, Record]

    def solved(self, problem: str) -> bool:
        return problem in self.records and self.records[problem]["solved"]

    def finished(self, problem: str) -> bool:
        """Whether it solved the problem and itself ended the run as a success.

        Only such runs enter a mean or a ratio. One that went on past the solution until a limit
        would be charged for its stopping test, and not for its speed.
        """
        return self.solved(problem) and self.records[problem]["success"]

    def cost(self, problem: str, measure: str) -> float:
        """The time, iterations or evaluations spent on a problem; infinite unless it was solved."""
        if not self.solved(problem):
            return np.inf
        record = self.records[problem]
        spent = evaluations(record) if measure == "evaluations" else record[measure]
        return max(spent or 0, LEAST_COST[measure])

    @property
    def definition(self) -> str:
        """The solver and its options, whatever it is called."""
        return str(self.run.manifest["definitions"][self.solver])

    @property
    def swept(self) -> dict[str, Any]:
        return self.run.swept(self.solver)

    def time_limit(self, problem: str) -> float:
        manifest = self.run.manifest
        return manifest["settings"].get("time_limit") or manifest["problems"][problem]["time_limit"]


@dataclass(frozen=True)
class Comparison:
    """Every solver of the folders, and every problem that one of them has tried."""

    runs: list[Run]
    names: list[str]
    entrants: list[Entrant]
    problems: list[str]

    def shared(self) -> list[str]:
        """The problems that every entrant has tried."""
        return [p for p in self.problems if all(p in each.records for each in self.entrants)]

    def file(self, problem: str) -> str | None:
        """The path of a problem of the user's own, if a folder has recorded it."""
        paths = (run.manifest["problems"].get(problem, {}).get("path") for run in self.runs)
        return next(filter(None, paths), None)

    def is_outdone(self, entrant: Entrant, problem: str) -> bool:
        """Whether it solved the problem, and another did so with a clearly better objective."""

        def posed(each: Entrant) -> tuple[object, ...]:
            manifest = each.run.manifest
            return manifest["settings"].get("rescale"), manifest["problems"][problem].get("sha256")

        return entrant.solved(problem) and any(
            objective_order(
                entrant.records[problem]["f"], each.records[problem]["f"], OTHER_MINIMUM
            )
            > 0
            for each in self.entrants
            if each.solved(problem) and posed(each) == posed(entrant)
        )

    def caveats(self) -> list[str]:
        """What a reader must know before comparing: unfinished runs and unequal settings."""
        notes = []
        for name, run in zip(self.names, self.runs, strict=True):
            planned = len(run.manifest["problems"]) * len(run.manifest["solvers"])
            if len(run.records) < planned:
                notes.append(f"{name} holds {len(run.records)} of {planned} trials.")
            timed = [record for record in run.records.values() if record["success"]]
            if len({record["repeats"] is None for record in timed}) > 1:
                notes.append(f"{name} mixes trials timed by the rules of two releases.")
            for part in ("settings", "versions"):
                first = self.runs[0].manifest[part]
                notes += [
                    f"{key} is {first[key]} in {self.names[0]} and {value} in {name}."
                    for key, value in run.manifest[part].items()
                    if first.get(key, value) != value and key != "keep_solutions"
                ]
        return notes


def compare(folders: Sequence[str | os.PathLike[str]]) -> Comparison:
    """Read the folders. With more than one, a solver's label begins with its folder's name."""
    if not folders:
        raise UsageError("folders: expected at least one run folder")
    runs = list({run.path.resolve(): run for run in map(read_run, folders)}.values())
    names = distinct_endings([run.path.resolve() for run in runs])
    entrants = []
    for name, run in zip(names, runs, strict=True):
        for solver in run.manifest["solvers"]:
            keys = ((problem, solver) for problem in run.manifest["problems"])
            records = {key[0]: run.records[key] for key in keys if key in run.records}
            if records:
                label = solver if len(runs) == 1 else f"{name}/{solver}"
                entrants.append(Entrant(label, solver, run, records))
    if not entrants:
        raise UsageError(f"there are no results yet in {', '.join(names)}")
    planned = dict.fromkeys(problem for run in runs for problem in run.manifest["problems"])
    problems = [p for p in planned if any(p in entrant.records for entrant in entrants)]
    return Comparison(runs, names, entrants, problems)


def evaluations(record: Record) -> int | None:
    """The points at which values were asked for, differences included: the calls of f or of c,
    whichever are more."""
    if record["objective_evaluations"] is None:
        return None
    return max(record["objective_evaluations"], record["constraint_evaluations"] or 0)


def shifted_geometric_mean(values: Sequence[float], shift: float) -> float | None:
    """exp(mean log(v + shift)) − shift, which neither tiny nor huge values dominate."""
    if not values:
        return None
    return float(np.exp(np.mean(np.log(np.add(values, shift)))) - shift)


def objective_order(
    f: float | None, reference: float | None, share: float = OBJECTIVE_MARGIN
) -> int:
    """−1 if f is lower than `reference` beyond the relative margin, 1 if higher, and else 0."""
    if f is None or reference is None:
        return 0
    margin = share * max(1.0, min(abs(f), abs(reference)))
    return (f > reference + margin) - (f < reference - margin)


def won_and_lost(entrant: Entrant, reference: Entrant) -> tuple[list[str], list[str]]:
    """Of the problems that both ran, those that only `entrant` and only `reference` solved."""
    both = [problem for problem in reference.records if problem in entrant.records]
    won = [p for p in both if entrant.solved(p) and not reference.solved(p)]
    lost = [p for p in both if reference.solved(p) and not entrant.solved(p)]
    return sorted(won), sorted(lost)


def performance_ratios(comparison: Comparison, measure: str) -> Vector:
    """Each entrant's cost over the least, shape (entrants, shared problems); inf for a failure.

    The share of an entrant's ratios that are at most τ is the profile of Dolan and Moré (Math.
    Program. 91, 2002). A solution counts here even if the solver did not claim it.
    """
    problems = comparison.shared()
    costs = np.array(
        [[entrant.cost(p, measure) for p in problems] for entrant in comparison.entrants], float
    )
    ratios = np.full(costs.shape, np.inf)
    return np.divide(costs, costs.min(axis=0), out=ratios, where=np.isfinite(costs))
