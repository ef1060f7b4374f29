"""Holding a user's subsolver to the contract of `subproblem`: in a run, and on test problems."""
