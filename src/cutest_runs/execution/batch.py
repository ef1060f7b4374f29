"""A batch: every solver on every problem, recorded in a folder and resumed from it."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from cutest_runs.errors import UsageError
from cutest_runs.execution.cluster import ClusterPool
from cutest_runs.execution.local import LocalPool, default_jobs
from cutest_runs.execution.trial import Trial
from cutest_runs.records.folder import Journal, open_journal
from cutest_runs.records.rows import Row
from cutest_runs.records.settings import Settings, whole_number
from cutest_runs.solvers import parse_solver
from cutest_runs.suites import Spec, resolve

PathLike = str | os.PathLike[str]


def resolve_problems(items: PathLike | Iterable[PathLike]) -> list[Spec]:
    """The problems that names, suites and list files stand for."""
    listed = [items] if isinstance(items, str | os.PathLike) else items
    try:
        specs = resolve([os.fspath(item) for item in listed])
    except ValueError as error:
        raise UsageError(str(error)) from None
    if not specs:
        raise UsageError("problems: expected at least one suite, name or list file")
    return specs


def run_batch(
    problems: PathLike | Iterable[PathLike],
    solver_names: str | Iterable[str],
    out: PathLike,
    settings: Settings,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[tuple[str, str]]:
    """Run the rows that `out` still lacks, and return the (problem, solver) of all the batch's."""
    specs = resolve_problems(problems)
    names = [solver_names] if isinstance(solver_names, str) else solver_names
    solvers = list({solver.label: solver for solver in map(parse_solver, names)}.values())
    if not solvers:
        raise UsageError("solvers: expected at least one name")
    if jobs is not None and scheduler is not None:
        raise UsageError("jobs is for local runs; on a scheduler each worker thread is one job")
    jobs = default_jobs() if jobs is None else whole_number("jobs", jobs, least=1)

    needs = settings.source, solvers
    pool = LocalPool(jobs, *needs) if scheduler is None else ClusterPool(scheduler, *needs)
    with closing(pool):
        environment = pool.survey()
        settings = replace(settings, source=environment.source)
        # Problem by problem, so that a drift in the machine's speed falls on all solvers alike.
        trials = {
            (spec.label, solver.label): Trial(spec, solver, settings)
            for spec in specs
            for solver in solvers
        }
        terms = {
            spec.label: {"time_limit": spec.time_limit, "best_objective": spec.best_objective}
            for spec in specs
        }
        labels = [solver.label for solver in solvers]
        with open_journal(Path(out), settings, environment, terms, labels) as journal:
            pending = [trial for key, trial in trials.items() if key not in journal.done]
            with _recorder(journal, list(trials), progress) as record:
                pool.run(pending, record)
    return list(trials)


@contextmanager
def _recorder(
    journal: Journal, keys: list[tuple[str, str]], shown: bool
) -> Iterator[Callable[[Row], None]]:
    """A function that writes a row to the journal and moves the progress bar."""
    verdicts = [journal.done[key] for key in keys if key in journal.done]
    console = Console(stderr=True)
    bar = Progress(
        *Progress.get_default_columns()[:2],
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[solved]} solved  {task.fields[last]}", markup=False),
        console=console,
        # Drawing takes CPU time from the rows being timed.
        refresh_per_second=2,
        disable=not shown,
    )
    task = bar.add_task(
        "Rows", total=len(keys), completed=len(verdicts), solved=sum(verdicts), last=""
    )

    def record(row: Row) -> None:
        journal.append(row)
        verdicts.append(row["solved"])
        last = row["problem"] if len(verdicts) < len(keys) else ""
        bar.update(task, advance=1, solved=sum(verdicts), last=last)

    if shown and verdicts:
        console.print(f"Resuming: {len(verdicts)} of {len(keys)} rows are done.", highlight=False)
    with bar:
        yield record
