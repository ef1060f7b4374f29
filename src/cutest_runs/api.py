"""The commands as functions. Each imports what it needs, so that importing the package is free."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cutest_runs.errors import UsageError, needs_extra, require
from cutest_runs.presentation.latex import PAGE_WIDTH
from cutest_runs.records.settings import SETUP_LIMIT, Settings

if TYPE_CHECKING:
    from pandas import DataFrame

PathLike = str | os.PathLike[str]
FIGURE_FORMATS = ("png", "pdf")


@needs_extra("cutest")
def list_problems(
    *items: str,
    kind: str | None = None,
    min_n: int | None = None,
    max_n: int | None = None,
    min_m: int | None = None,
    max_m: int | None = None,
) -> "DataFrame":
    """The problems of the suites, names and list files, or all, that pass the filters."""
    from cutest_runs.suites import catalogue

    try:
        specs = catalogue(items, kind=kind, min_n=min_n, max_n=max_n, min_m=min_m, max_m=max_m)
    except ValueError as error:
        raise UsageError(str(error)) from None
    records = [(spec.label, spec.n, spec.m, spec.kind, spec.best_objective) for spec in specs]
    columns = ["problem", "n", "m", "kind", "best_objective"]
    return require("pandas", "cutest").DataFrame(records, columns=columns)


@needs_extra("cutest")
def run(
    problems: PathLike | Iterable[PathLike],
    solvers: str | Iterable[str],
    out: PathLike,
    *,
    sweep: Mapping[str, Any] | None = None,
    source: str = Settings.source,
    tol: float = Settings.tol,
    maxiter: int = Settings.maxiter,
    time_limit: float | None = None,
    memory_limit: float = Settings.memory_limit,
    perturb: int | None = None,
    rescale: int | None = None,
    units: int | None = None,
    shift: int | None = None,
    derivatives: bool = True,
    repeats: int = Settings.repeats,
    keep_solutions: bool = False,
    setup_limit: float = SETUP_LIMIT,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> "DataFrame":
    """Run each solver on each problem, record the trials in `out`, and return them as `load` does.

    Trials that `out` already holds are not run again.

    Args:
        problems: Suites, names such as "LUKVLE1:N=100", list files, and the user's own problems:
            "model.py", "model.py:name", .nl and .SIF files, and folders of such.
        solvers: Names such as "psqp", "ipopt-lbfgs" and "IRWA=psqp:subsolver=irwa", and the
            user's own code, as in "mine.py:solve" and "psqp:subsolver=mine.py:Mine".
        sweep: Lists of values by option, such as {"theta": [0.1, 0.5]}. Each of psqp's solvers runs
            at every combination.
        source: "pycutest", "s2mpj", or "auto" for the first of these that works.
        tol, maxiter: The optimality tolerance and iteration limit of every solver.
        time_limit: Seconds for each solve, in place of the suite's.
        memory_limit: Gigabytes for each trial's process.
        perturb, rescale: Seeds for random starts, and for random scales of objective and rows.
        units: A seed for random units of variables, rows and objective. Results are judged in the
            original ones.
        shift: A seed for random constants that are added to the variables and the objective.
        derivatives: False leaves the solvers to take differences.
        repeats: How often each successful solve is timed. The fastest counts.
        keep_solutions: Whether to store x and the multipliers.
        setup_limit: Seconds for setting each problem up.
        jobs: How many trials to run at once; by default one for each core.
        scheduler: The address of a Dask scheduler to run on instead.
        progress: Whether to draw a progress bar on standard error.
    """
    from cutest_runs.execution.batch import run_batch

    limits = tol, maxiter, time_limit, memory_limit
    variant = perturb, rescale, units, derivatives
    settings = Settings(source, *limits, *variant, repeats, keep_solutions, shift)
    manner = jobs, scheduler, progress, setup_limit
    keys = set(run_batch(problems, solvers, out, settings, *manner, sweep))
    frame = load(out)
    asked = [key in keys for key in zip(frame["problem"], frame["solver"], strict=True)]
    return frame[asked].reset_index(drop=True)


@needs_extra("cutest")
def load(*folders: PathLike) -> "DataFrame":
    """The folders' trials in the order planned, with the fields of results.jsonl and `run`, the
    folder's name. Each swept option has a column too, such as `sweep_theta`."""
    from cutest_runs.presentation.comparison import compare
    from cutest_runs.records.results import BLANK

    comparison = compare(folders)
    swept = dict.fromkeys(f"sweep_{name}" for each in comparison.entrants for name in each.swept)
    records = [
        {"run": name, **run.records[problem, solver]}
        | {f"sweep_{option}": value for option, value in run.swept(solver).items()}
        for name, run in zip(comparison.names, comparison.runs, strict=True)
        for problem in run.manifest["problems"]
        for solver in run.manifest["solvers"]
        if (problem, solver) in run.records
    ]
    pandas = require("pandas", "cutest")
    frame = pandas.DataFrame(records, columns=["run", *BLANK, *swept])
    # A column without any value, such as the peers' rho, is numeric all the same.
    return frame.astype({name: float for name in BLANK if frame[name].isna().all()})


@needs_extra("cutest")
def table(
    *folders: PathLike,
    format: str = "terminal",
    summary: bool = False,
    columns: str | Sequence[str] | None = None,
    page_width: float = PAGE_WIDTH,
) -> str:
    """The folders' solvers side by side, then their totals.

    `format` is "terminal", "markdown", "csv" or "latex". `summary` leaves only the totals, and
    `columns` picks those shown for each solver. LaTeX tables are cut to `page_width`, in points.
    """
    from cutest_runs.presentation.comparison import compare
    from cutest_runs.presentation.tables import write_tables

    return write_tables(compare(folders), format, summary, columns, page_width)


@needs_extra("cutest")
def report(*folders: PathLike, figures: str | None = None, out: PathLike | None = None) -> Path:
    """Write report.html into `out` or else the first folder, and return its path.

    With `figures`, "png" or "pdf", the figures are also written to figures/ beside it. A file that
    no report wrote is never overwritten: it raises UsageError.
    """
    from cutest_runs.presentation.comparison import compare
    from cutest_runs.presentation.figures import all_figures, render
    from cutest_runs.presentation.outputs import PAGE, write_outputs
    from cutest_runs.presentation.webpage import page

    if figures is not None and figures not in FIGURE_FORMATS:
        raise UsageError(f"figures must be one of {', '.join(FIGURE_FORMATS)}; got {figures!r}")
    comparison = compare(folders)
    files = {PAGE: page(comparison)}
    if figures is not None:
        for name, figure in all_figures(comparison):
            files[f"figures/{name}.{figures}"] = render(figure, figures)
    folder = comparison.runs[0].path if out is None else Path(out)
    write_outputs(folder, files)
    return folder / PAGE
