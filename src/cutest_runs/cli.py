"""The `psqp` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from importlib import import_module, metadata
from typing import Any

from cutest_runs import api
from cutest_runs.errors import UsageError, needs_extra
from cutest_runs.presentation.formats import FORMATS, printable, terminal_table
from cutest_runs.presentation.grid import Grid, cell
from cutest_runs.records.settings import Settings
from cutest_runs.solvers import NAMES, parse_options
from cutest_runs.sources import SOURCES
from cutest_runs.suites import KINDS, SUITES, catalogue

NOT_CONVERGED, BAD_USAGE, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141
PROBLEMS_HELP = f"a suite ({', '.join(SUITES)}), a name like HS71 or LUKVLE1:N=100, or a list file"
# The options of psqp that `solve` has a flag for; --option reaches all.
SOLVE_FLAGS = {
    "subsolver": "auto, cd, irwa, adal or al",
    "hessian": "lbfgs (the default) or exact",
    "penalty_update": "dust, steering or fixed",
    "preset": "thesis, for the method and parameters of the thesis",
    "tol": "the optimality tolerance",
    "maxiter": "the limit on iterations",
    "time_limit": "the limit on seconds",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    # AMPL and Pyomo call a solver as `psqp STUB -AMPL`, and ask for its version with `psqp -v`.
    if "-AMPL" in argv or argv == ["-v"]:
        return import_module("cutest_runs.ampl").main(argv)
    arguments = _parser().parse_args(argv)
    try:
        with needs_extra("cutest"):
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
    return 0 if solve_one(arguments.problem, arguments.source, options) else NOT_CONVERGED


def _list(arguments: argparse.Namespace) -> None:
    filters = {key: getattr(arguments, key) for key in ("kind", "min_n", "max_n", "min_m", "max_m")}
    try:
        specs = catalogue(arguments.problems, **filters)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if arguments.names:
        sys.stdout.writelines(f"{spec.label}\n" for spec in specs)
        return
    rows = [
        [*map(cell, (spec.label, spec.n, spec.m, spec.kind)), cell(spec.best_objective, ".10g")]
        for spec in specs
    ]
    print(terminal_table(Grid(["problem", "n", "m", "kind", "best objective"], rows)))
    print(f"\nProblems: {len(specs)}")


def _run(arguments: argparse.Namespace) -> None:
    from cutest_runs.execution.batch import run_batch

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
        progress=not arguments.quiet,
    )
    if not arguments.quiet:
        print(api.table(arguments.out, summary=True))


def _table(arguments: argparse.Namespace) -> None:
    choices = {key: getattr(arguments, key) for key in ("format", "summary", "columns")}
    with warnings.catch_warnings(record=True) as caveats:
        warnings.simplefilter("always", UserWarning)
        print(api.table(*arguments.folders, **choices))
    for caveat in caveats:
        _tell(f"note: {caveat.message}")


def _report(arguments: argparse.Namespace) -> None:
    page = api.report(*arguments.folders, figures=arguments.figures)
    print(printable(str(page)))
    if arguments.figures:
        print(printable(str(page.with_name("figures"))))


def _compile(arguments: argparse.Namespace) -> None:
    import_module("psqp").compile()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="psqp", description="Solve and compare CUTEst problems.")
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
    add("problem", help="a name like HS71 or LUKVLE1:N=100")
    add("--source", choices=SOURCES, default="s2mpj", help="default: %(default)s")
    for key, meaning in SOLVE_FLAGS.items():
        add("--" + key.replace("_", "-"), help=meaning)
    add("--option", action="append", default=[], metavar="NAME=VALUE", help="any option of psqp")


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
    solvers = f"{', '.join(NAMES)}, or psqp:OPTION=VALUE,...; repeat for more (default: psqp)"
    add("--solver", action="append", help=solvers)
    add("--out", required=True, metavar="DIR", help="the run folder")
    add("--source", choices=SOURCES, default=Settings.source, help="of problems" + default)
    add("--tol", type=float, default=Settings.tol, help="the optimality tolerance" + default)
    add("--maxiter", type=float, default=Settings.maxiter, help="the iteration limit" + default)
    add("--time-limit", type=float, metavar="SECONDS", help="a solve (default: the suite's)")
    memory = Settings.memory_limit
    add("--memory-limit", type=float, default=memory, metavar="GB", help="a row" + default)
    add("--perturb", type=int, metavar="SEED", help="start from random points near the usual ones")
    add("--rescale", type=int, metavar="SEED", help="scale objective and rows by random factors")
    add("--jobs", "-j", type=int, help="rows at once (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--quiet", "-q", action="store_true", help="print neither progress nor totals")


def _describe_table(add: Any) -> None:
    add("folders", nargs="+", metavar="DIR")
    add("--format", choices=FORMATS, default="terminal")
    add("--summary", action="store_true", help="only the totals")
    add("--columns", metavar="NAME,...", help="those to show for each solver, like result,time")


def _describe_report(add: Any) -> None:
    add("folders", nargs="+", metavar="DIR", help="the report goes into the first")
    add("--figures", choices=api.FIGURE_FORMATS, help="also write the figures to DIR/figures")
