"""The `al` subsolver, which solves the `elastic` subproblem by factorisations.

`solver` sets up the one `loop`, which takes the steps of `active_set` and of `path`.
"""
