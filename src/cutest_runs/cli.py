"""The `psqp` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from cutest_runs import api
from cutest_runs.errors import UsageError, needs_extra, printable
from cutest_runs.presentation.formats import FORMATS, terminal_table
from cutest_runs.presentation.grid import Grid, cell
from cutest_runs.presentation.latex import PAGE_WIDTH
from cutest_runs.records.settings import SETUP_LIMIT, Settings
from cutest_runs.solvers import NAMES, parse_options
from cutest_runs.solvers.sweeps import parse_sweep
from cutest_runs.sources import SOURCES
from cutest_runs.suites import KINDS, SUITES, catalogue
from psqp.plugins import ampl

NOT_CONVERGED, BAD_USAGE, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141
PROBLEM_HELP = "a name like HS71 or LUKVLE1:N=100, or your own FILE.py[:NAME], FILE.nl or FILE.SIF"
PROBLEMS_HELP = f"a suite ({', '.join(SUITES)}); {PROBLEM_HELP}; a folder of such; or a list file"
# The options of psqp that `solve` has a flag for; --option reaches all.
SOLVE_FLAGS = {
    "subsolver": "auto, cd, irwa, adal, al, thesis-irwa, thesis-adal, or your own FILE.py:NAME",
    "hessian": "lbfgs or exact (default: exact only where your own file gives a Hessian)",
    "penalty_update": "dust, steering, fixed, or your own FILE.py:NAME",
    "preset": "thesis, for the method and parameters of the thesis",
    "tol": "the optimality tolerance",
    "maxiter": "the limit on iterations",
    "time_limit": "the limit on seconds",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    if ampl.is_meant(argv):
        return ampl.main(argv)
    arguments = _parser().parse_args(argv)
    try:
        with needs_extra("cutest"), warnings.catch_warnings():
            warnings.filterwarnings("default", category=UserWarning)
            warnings.showwarning = lambda message, *_, **__: _tell(f"note: {message}")
            code = arguments.command(arguments) or 0
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        # As in `psqp list | head`. Python would otherwise complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (UsageError, OSError) as error:
        _tell(f"error: {error}")
        return BAD_USAGE
    except KeyboardInterrupt:
        _tell("interrupted" + "; the same command resumes" * (arguments.command is _run))
        return INTERRUPTED


def _tell(message: str) -> None:
    print("psqp:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def _solve(arguments: argparse.Namespace) -> int:
    from cutest_runs.single import solve_one

    flags = [f"{key}={value}" for key in SOLVE_FLAGS if (value := getattr(arguments, key))]
    options = parse_options(",".join(flags + arguments.option))
    output = arguments.print_solution, arguments.save
    converged = solve_one(
        arguments.problem, arguments.source, options, *output, arguments.setup_limit
    )
    return 0 if converged else NOT_CONVERGED


def _list(arguments: argparse.Namespace) -> None:
    filters = {key: getattr(arguments, key) for key in ("kind", "min_n", "max_n", "min_m", "max_m")}
    try:
        specs = catalogue(arguments.problems, **filters)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if arguments.names:
        sys.stdout.writelines(f"{spec.label}\n" for spec in specs)
        return
    lines = [
        [*map(cell, (spec.label, spec.n, spec.m, spec.kind)), cell(spec.best_objective, ".10g")]
        for spec in specs
    ]
    print(terminal_table(Grid(["problem", "n", "m", "kind", "best objective"], lines)))
    print(f"\nProblems: {len(specs)}")


def _run(arguments: argparse.Namespace) -> None:
    from cutest_runs.execution.batch import run_batch
    from cutest_runs.presentation.comparison import compare
    from cutest_runs.presentation.tables import write_headline

    settings = Settings(
        **{field.name: getattr(arguments, field.name) for field in fields(Settings)}
    )
    run_batch(
        arguments.problems,
        arguments.solver or ["psqp"],
        arguments.out,
        settings,
        arguments.jobs,
        arguments.scheduler,
        not arguments.quiet,
        arguments.setup_limit,
        parse_sweep(arguments.sweep),
    )
    if arguments.totals and not arguments.quiet:
        print(write_headline(compare([arguments.out])))


def _table(arguments: argparse.Namespace) -> None:
    keys = "format", "summary", "columns", "page_width"
    print(api.table(*arguments.folders, **{key: getattr(arguments, key) for key in keys}))


def _report(arguments: argparse.Namespace) -> None:
    page = api.report(*arguments.folders, figures=arguments.figures, out=arguments.out)
    print(printable(str(page)))
    if arguments.figures:
        print(printable(str(page.with_name("figures"))))


def _compile(arguments: argparse.Namespace) -> None:
    import_module("psqp").compile(verbose=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="psqp", description="Solve problems and compare solvers.")
    parser.add_argument("--version", action="version", version=f"psqp {metadata.version('psqp')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command, describe, summary in (
        (_solve, _describe_solve, "solve one problem and print the iterations"),
        (_list, _describe_list, "list problems"),
        (_run, _describe_run, "run solvers on problems, or resume such a batch"),
        (_table, _describe_table, "compare the solvers of run folders"),
        (_report, _describe_report, "write report.html, with profiles and histories"),
        (_compile, lambda add: None, "compile the solver's kernels now, so that no solve waits"),
    ):
        subparser = commands.add_parser(command.__name__[1:], help=summary, description=summary)
        subparser.set_defaults(command=command)
        describe(subparser.add_argument)
    return parser


def _describe_solve(add: Any) -> None:
    add("problem", help=PROBLEM_HELP)
    add("--source", choices=SOURCES, default="s2mpj", help="default: %(default)s")
    for key, meaning in SOLVE_FLAGS.items():
        add("--" + key.replace("_", "-"), help=meaning)
    add("--option", action="append", default=[], metavar="NAME=VALUE", help="any option of psqp")
    add("--print-solution", action="store_true", help="print x and the multipliers, however long")
    add("--save", type=Path, metavar="FILE", help="write them to FILE.json or FILE.npz")
    _describe_setup_limit(add)


def _describe_setup_limit(add: Any) -> None:
    meaning = "for setting a problem up (default: %(default)g)"
    add("--setup-limit", type=float, default=SETUP_LIMIT, metavar="SECONDS", help=meaning)


def _describe_list(add: Any) -> None:
    add("problems", nargs="*", help=f"{PROBLEMS_HELP}; default: all")
    add("--kind", choices=KINDS, help="the most general kind of constraint")
    for size, counted in (("n", "variables"), ("m", "constraints")):
        add(f"--min-{size}", type=int, metavar="COUNT", help=f"at least this many {counted}")
        add(f"--max-{size}", type=int, metavar="COUNT", help=f"at most this many {counted}")
    add("--names", action="store_true", help="print only the names, which makes a list file")


def _describe_run(add: Any) -> None:
    default = " (default: %(default)s)"
    add("problems", nargs="+", help=PROBLEMS_HELP)
    solvers = (
        f"{', '.join(NAMES)}, psqp:OPTION=VALUE,... or FILE.py:NAME; TITLE= before it names it"
    )
    add("--solver", action="append", help=solvers + "; repeat for more (default: psqp)")
    sweep = "run each of psqp's solvers at these values; repeat for every combination"
    add("--sweep", action="append", default=[], metavar="OPTION=VALUE,...", help=sweep)
    add("--out", required=True, metavar="DIR", help="the run folder")
    add("--source", choices=SOURCES, default=Settings.source, help="of problems" + default)
    add("--tol", type=float, default=Settings.tol, help="the optimality tolerance" + default)
    add("--maxiter", type=float, default=Settings.maxiter, help="the iteration limit" + default)
    add("--time-limit", type=float, metavar="SECONDS", help="a solve (default: the suite's)")
    memory = Settings.memory_limit
    add("--memory-limit", type=float, default=memory, metavar="GB", help="a trial" + default)
    _describe_setup_limit(add)
    add("--perturb", type=int, metavar="SEED", help="start from random points near the usual ones")
    add("--rescale", type=int, metavar="SEED", help="scale objective and rows by random factors")
    add("--units", type=int, metavar="SEED", help="pose problems in random units, variables too")
    add("--shift", type=int, metavar="SEED", help="add random constants to the variables and to f")
    differences = "give only values, so that the solvers take differences"
    add("--no-derivatives", dest="derivatives", action="store_false", help=differences)
    repeats = "time each successful solve N times, and keep the fastest" + default
    add("--repeats", type=int, default=Settings.repeats, metavar="N", help=repeats)
    add("--keep-solutions", action="store_true", help="store x and the multipliers")
    add("--jobs", "-j", type=int, help="trials at once (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--no-totals", dest="totals", action="store_false", help="print only the progress")
    add("--quiet", "-q", action="store_true", help="print neither progress nor totals")


def _describe_table(add: Any) -> None:
    add("folders", nargs="+", metavar="DIR")
    add("--format", choices=FORMATS, default="terminal")
    add("--summary", action="store_true", help="only the totals")
    add("--columns", metavar="NAME,...", help="those to show for each solver, like result,time")
    width = "the text width that LaTeX tables must fit (default: %(default)g)"
    add("--page-width", type=float, default=PAGE_WIDTH, metavar="POINTS", help=width)


def _describe_report(add: Any) -> None:
    add("folders", nargs="+", metavar="DIR", help="the report goes into the first")
    add("--out", metavar="DIR", help="another folder for the report")
    add("--figures", choices=api.FIGURE_FORMATS, help="also write the figures to DIR/figures")
