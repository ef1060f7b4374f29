"""The `al` subsolver, which solves the `elastic` subproblem by factorisations.

`solver` chooses between `newton` steps on an active set and the `interior_point` method.
"""
