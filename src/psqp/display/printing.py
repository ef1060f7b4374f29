"""The iteration table and the final summary."""

from psqp.result import Iteration, Result

_HEADER = (
    f"{'iter':>5} {'objective':>16} {'violation':>10} {'optimality':>10} {'rho':>9} {'step':>9}"
    f" {'subsolver':>9} {'inner':>6}  rho changed by"
)


def print_row(row: Iteration) -> None:
    line = (
        f"{row.iteration:5d} {row.fun:16.9e} {row.violation:10.2e} {row.optimality:10.2e}"
        f" {row.rho:9.2e}"
    )
    if row.iteration == 0:
        print(_HEADER, line, sep="\n", flush=True)
        return
    rules = ", ".join(dict.fromkeys(change.rule for change in row.rho_changes))
    line += f" {row.step_length:9.2e} {row.subsolver:>9} {row.inner_iterations:6d}  {rules}"
    print(line.rstrip(), flush=True)


def print_summary(result: Result) -> None:
    print(
        f"{result.status.name}: {result.message}",
        f"  objective    {result.fun:.10g}",
        f"  violation    {result.constr_violation:.2e}",
        f"  optimality   {result.optimality:.2e}",
        f"  iterations   {result.nit}",
        f"  evaluations  {result.nfev} of values, {result.njev} of derivatives",
        sep="\n",
    )
