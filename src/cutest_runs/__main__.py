"""The `psqp` command, which is also `python -m cutest_runs`."""

import sys

from psqp.plugins import ampl


def main() -> int:
    if ampl.is_meant(sys.argv[1:]):  # AMPL and Pyomo start a process for each solve.
        return ampl.main(sys.argv[1:])
    from cutest_runs import cli

    return cli.main()


if __name__ == "__main__":
    sys.exit(main())
