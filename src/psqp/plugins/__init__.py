"""psqp inside other packages: `pyomo`, `casadi`, `cyipopt`, `openmdao`, `cvxpy`, `ampl` and `jax`.

Each module imports its own host and no other. Those that stand in for a solver read their options
through `settings`. Where a host rewrites the model, `outcomes` has the original confirm a success.
"""
