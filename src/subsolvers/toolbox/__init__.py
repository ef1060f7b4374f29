"""The public convex solvers, a module for each method.

Each checks its `inputs` and returns the `result` that all of them share.
"""
