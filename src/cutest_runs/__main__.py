"""`python -m cutest_runs` is the `psqp` command."""

import sys

from cutest_runs.cli import main

if __name__ == "__main__":
    sys.exit(main())
