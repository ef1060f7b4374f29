"""The penalty-SQP method, from the `start` of a run to its `conclusion`.

`loop` reads from top to bottom, and every other module is one of its ingredients.
"""
