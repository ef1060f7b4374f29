"""The user's functions: checked, counted, cached, and differenced where need be.

`evaluator` is the way in, and nothing else calls a user's function during a solve.
"""
