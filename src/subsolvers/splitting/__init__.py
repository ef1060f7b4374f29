"""IRWA and ADAL, the subsolvers that need only products with the matrices.

The toolbox's take any convex sets: they iterate on a `stacked` problem, take a `weighted_step`, and
prove a `duality_gap`. Those of psqp, for intervals and indefinite Hessians, are in `intervals`.
"""
