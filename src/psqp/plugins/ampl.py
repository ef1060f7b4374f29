"""psqp as a solver for AMPL and JuMP: `psqp STUB -AMPL [name=value ...]`.

The command reads STUB.nl and writes STUB.sol. Options come from the environment variable
`psqp_options`, and then from the command line. The solver is imported only to solve, because hosts
ask for the version first.
"""

import io
import os
import sys
from importlib import metadata
from pathlib import Path

_BAD_USAGE, _INTERRUPTED = 2, 130
_FLAGS = "-AMPL", "-s"
_WRITE, _PRINT_X, _PRINT_DUALS, _NO_MESSAGE = 1, 2, 4, 8  # the bits of wantsol


def is_meant(argv: list[str]) -> bool:
    """Tell whether the arguments are those of an AMPL solver."""
    first = argv[0] if argv else ""
    is_model = first.endswith(".nl") or any(word.startswith("wantsol") for word in argv[1:])
    return argv in (["-v"], ["-="]) or "-AMPL" in argv or "-s" in argv[:2] or is_model


def main(argv: list[str]) -> int:
    """Return 0 after any solve, since the solution holds its outcome."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name in the model must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if argv == ["-v"]:
            print(f"psqp {metadata.version('psqp')}")
        elif argv == ["-="]:
            _list_options()
        else:
            _solve([word for word in argv if word not in _FLAGS], any(map(argv.count, _FLAGS)))
    except (ValueError, OSError) as error:
        print(f"psqp: error: {error}", file=sys.stderr)
        return _BAD_USAGE
    except KeyboardInterrupt:
        print("psqp: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _list_options() -> None:
    from psqp.options import Options

    for line in (Options.__doc__ or "").partition("Attributes:\n")[2].rstrip().splitlines():
        name, colon, text = line.strip().partition(": ")
        is_new = colon and name in Options.__dataclass_fields__
        print(f"{name:17}{text}" if is_new else f"{'':17}{line.strip()}")
    print(f"{'wantsol':17}The sum of 1 (write the .sol file), 2 (print x), 4 (print the duals)")
    print(f"{'':17}and 8 (print no message). Ipopt's options are accepted too.")


def _solve(words: list[str], flagged: bool) -> None:
    from psqp.plugins.option_text import read_pairs
    from psqp.plugins.settings import Settings
    from psqp.plugins.sol_files import solve_file

    if not words:
        raise ValueError("expected a model: psqp model.nl -AMPL [name=value ...]")
    stub = words[0].removesuffix(".nl")
    # The shell has split the command line, so a value with spaces has lost its quotes.
    pairs = [word.partition("=") for word in words[1:]]
    line = [
        f'{a}="{b}"' if " " in b and not {*"\"'="} & {*b} else a + is_ + b for a, is_, b in pairs
    ]
    given = read_pairs(os.environ.get("psqp_options", "")) | read_pairs(" ".join(line))  # noqa: SIM112
    if not (wanted := given.get("wantsol", "0")).isdecimal():
        raise ValueError(f"option wantsol: expected a whole number from 0 to 15, got {wanted!r}")
    try:
        settings = Settings(given, defaults={"verbose": 2})
    except TypeError as error:
        raise ValueError(str(error)) from None
    solution, bits = solve_file(Path(f"{stub}.nl"), settings), int(wanted)
    if flagged or bits & _WRITE:
        Path(f"{stub}.sol").write_text(solution.text(), "utf-8")
    if settings.options.verbose and not bits & _NO_MESSAGE:
        print(solution.message)
    for bit, heading, values in (
        (_PRINT_X, "variable  value", solution.x),
        (_PRINT_DUALS, "constraint  dual value", solution.duals),
    ):
        if bits & bit:
            print(heading, *(f"{k}  {value}" for k, value in enumerate(values, 1)), sep="\n")
