"""IRWA and ADAL, the subsolvers that need only products with the matrices.

Both iterate on a `stacked` problem, take a `weighted_step`, and prove a `duality_gap`.
"""
