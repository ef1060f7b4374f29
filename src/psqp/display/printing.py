"""The iteration table and the final summary."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from psqp.result import Iteration, Result

Write = Callable[[str], Any]

_HEADER = (
    f"{'iter':>5} {'objective':>16} {'violation':>10} {'optimality':>10} {'rho':>9} {'step':>9}"
    f" {'subsolver':>9} {'inner':>6}  rho changed by"
)
_write: ContextVar[Write] = ContextVar("write", default=lambda t: print(t, end="", flush=True))
current = _write.get


@contextmanager
def sent_to(*writers: Write) -> Iterator[None]:
    """Give this thread's log to these functions, and not to the standard output."""
    token = _write.set(lambda text: [write(text) for write in writers])
    try:
        yield
    finally:
        _write.reset(token)


def show(*lines: str) -> None:
    current()("".join(f"{line}\n" for line in lines))


def print_note(note: str) -> None:
    show(f"{'':5} [{note}]")


def print_row(row: Iteration) -> None:
    line = (
        f"{row.iteration:5d} {row.fun:16.9e} {row.violation:10.2e} {row.optimality:10.2e}"
        f" {row.rho:9.2e}"
    )
    if row.iteration == 0:
        show(_HEADER, line)
        return
    rules = ", ".join(dict.fromkeys(change.rule for change in row.rho_changes))
    line += f" {row.step_length:9.2e} {row.subsolver:>9} {row.inner_iterations:6d}"
    show(f"{line}  {rules}".rstrip())


def print_summary(result: Result) -> None:
    known = result.statement
    show(
        f"{result.status.name}: {result.message}",
        f"  objective    {result.fun:.10g}" + (" (maximised)" if known.maximize else ""),
        f"  violation    {result.constr_violation:.2e}",
        f"  optimality   {result.optimality:.2e}",
        f"  iterations   {result.nit}",
        f"  evaluations  {result.nfev} of values, {result.njev} of derivatives",
    )
