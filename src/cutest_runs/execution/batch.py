"""A batch: every solver on every problem, recorded in a folder and resumed from it."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from cutest_runs.errors import UsageError, printable
from cutest_runs.execution.cluster import ClusterPool
from cutest_runs.execution.host import Host, HostLost
from cutest_runs.execution.local import LocalPool, default_jobs
from cutest_runs.execution.trial import Trial
from cutest_runs.records.folder import Journal, open_journal
from cutest_runs.records.results import Record
from cutest_runs.records.settings import SETUP_LIMIT, Settings, positive_number, whole_number
from cutest_runs.solvers import Solver, parse_solver
from cutest_runs.solvers.sweeps import expand
from cutest_runs.sources.digests import digest, imported_digests
from cutest_runs.suites import Spec, resolve

PathLike = str | os.PathLike[str]


def resolve_problems(items: PathLike | Iterable[PathLike]) -> list[Spec]:
    """The problems that names, suites, files and folders stand for."""
    listed = [items] if isinstance(items, str | os.PathLike) else items
    try:
        specs = resolve([os.fspath(item) for item in listed])
    except ValueError as error:
        raise UsageError(str(error)) from None
    if not specs:
        raise UsageError("problems: expected at least one suite, name or file")
    return specs


def resolve_solvers(given: Iterable[Solver], derivatives: bool) -> list[Solver]:
    """The solvers, each once. Raises UsageError for one that cannot run."""
    solvers: dict[str, Solver] = {}
    for solver in given:
        if (namesake := solvers.setdefault(solver.label, solver)) != solver:
            raise UsageError(
                f"solvers: {solver.label!r} names both {namesake.definition} and "
                f"{solver.definition}"
            )
        if solver.needs and not derivatives:
            raise UsageError(
                f"{solver.definition} cannot run without derivatives. Those that take differences "
                "are slsqp, trust-constr, and psqp without hessian=exact"
            )
    if not solvers:
        raise UsageError("solvers: expected at least one name")
    return list(solvers.values())


def _check_own_code(solvers: list[Solver]) -> None:
    """Run the user's files in a process apart, where they can change nothing that a trial uses."""
    with closing(Host()) as host:
        for solver in (solver for solver in solvers if solver.own_code):
            try:
                host.call(solver.check_own_code)
            except HostLost as error:
                raise UsageError(f"solver {solver.definition}: on loading it, {error}") from None


def run_batch(
    problems: PathLike | Iterable[PathLike],
    solver_names: str | Iterable[str],
    out: PathLike,
    settings: Settings,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    setup_limit: float = SETUP_LIMIT,
    sweep: Mapping[str, Any] | None = None,
) -> list[tuple[str, str]]:
    """Run the trials that `out` lacks, and return the (problem, solver) of all the batch's."""
    specs = resolve_problems(problems)
    names = [solver_names] if isinstance(solver_names, str) else solver_names
    swept, places = expand(list(map(parse_solver, names)), {} if sweep is None else sweep)
    solvers = resolve_solvers(swept, settings.derivatives)
    if jobs is not None and scheduler is not None:
        raise UsageError("jobs is for local runs; on a scheduler each worker thread is one job")
    jobs = default_jobs() if jobs is None else whole_number("jobs", jobs, least=1)
    setup_limit = positive_number("setup_limit", setup_limit)
    terms = {spec.label: _terms(spec) for spec in specs}
    _check_own_code(solvers)

    console = Console(stderr=True, quiet=not progress, markup=False, highlight=False, emoji=False)
    needs = settings.source, solvers
    pool = (
        LocalPool(jobs, *needs, lambda news: console.print(printable(news)))
        if scheduler is None
        else ClusterPool(scheduler, *needs)
    )
    with closing(pool):
        environment = pool.survey()
        settings = replace(settings, source=environment.source)
        definitions = {solver.label: solver.definition for solver in solvers}
        with open_journal(Path(out), settings, environment, terms, definitions, places) as journal:
            specs = [_on_terms(spec, journal.terms[spec.label]) for spec in specs]
            # Problem by problem, so that a drift in the machine's speed falls on all solvers alike.
            trials = {
                (spec.label, solver.label): Trial(spec, solver, settings, setup_limit)
                for spec in specs
                for solver in solvers
            }
            pending = [trial for key, trial in trials.items() if key not in journal.done]
            with _recorder(journal, list(trials), console) as record:
                pool.run(pending, record)
    return list(trials)


def _terms(spec: Spec) -> dict[str, Any]:
    """What run.json says of a problem. A file's digests tell later whether it is the same one."""
    terms: dict[str, Any] = {"time_limit": spec.time_limit, "best_objective": spec.best_objective}
    if spec.path is not None:
        path = Path(spec.path)
        imports = imported_digests(path) if path.suffix.lower() == ".py" else {}
        terms |= {"path": spec.path, "sha256": digest(path), "imports": imports}
    return terms


def _on_terms(spec: Spec, terms: dict[str, Any]) -> Spec:
    """The problem as the folder has it, even if a later release knows a lower objective."""
    return replace(spec, time_limit=terms["time_limit"], best_objective=terms.get("best_objective"))


@contextmanager
def _recorder(
    journal: Journal, keys: list[tuple[str, str]], console: Console
) -> Iterator[Callable[[Record], None]]:
    """A function that writes a record to the journal and moves the progress bar."""
    verdicts = [journal.done[key] for key in keys if key in journal.done]
    bar = Progress(
        *Progress.get_default_columns()[:2],
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[solved]} solved  {task.fields[last]}", markup=False),
        console=console,
        # Drawing takes CPU time from the trials being timed.
        refresh_per_second=2,
        disable=console.quiet,
    )
    task = bar.add_task(
        "Trials", total=len(keys), completed=len(verdicts), solved=sum(verdicts), last=""
    )

    def write(record: Record) -> None:
        journal.append(record)
        verdicts.append(record["solved"])
        last = printable(record["problem"]) if len(verdicts) < len(keys) else ""
        bar.update(task, advance=1, solved=sum(verdicts), last=last)

    if verdicts:
        console.print(f"Resuming: {len(verdicts)} of {len(keys)} trials are done.")
    with bar:
        yield write
