"""One step: its subproblem, its line search, and what adapts after it."""
