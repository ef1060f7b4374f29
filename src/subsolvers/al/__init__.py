"""The `al` subsolver, which solves the `elastic` subproblem by factorisations.

`solver` gives small ones to `newton` and `interior_point`, and large ones to `stepwise`.
"""
