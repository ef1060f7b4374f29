"""Solvers for convex subproblems."""
