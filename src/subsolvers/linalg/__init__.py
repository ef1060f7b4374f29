"""Matrices and the linear systems of second-order steps.

`systems` is the way in: it picks the `dense` or the `sparse` factor, and keeps its analysis.
"""
