"""Showing runs: tables in several formats, figures, and the HTML report.

All of them draw on one `comparison` of the solvers in some run folders.
"""
