"""Showing runs: tables in several formats, figures, and the HTML report."""
