"""Batches of CUTEst problems: sources, runs, tables and reports."""
