"""What a user sees of one run.

`printing` writes the iteration table and the summary, and `plot` draws the history.
"""
