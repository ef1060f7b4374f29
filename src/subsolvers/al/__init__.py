"""The `al` subsolver, which solves a subproblem by factorisations.

`elastic` states the subproblem, and `solver` sets up the `loop`. That loop takes the Newton steps
of `active_set`, the interior-point steps of `path`, or the line searches of `damped`.
"""
