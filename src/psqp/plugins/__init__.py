"""psqp as the solver of other packages: `pyomo`, `casadi`, `openmdao`, `cvxpy` and `ampl`.

Each module imports its own host and no other. All read their options through `settings`, and
have a success confirmed by the host's own model through `outcomes`.
"""
