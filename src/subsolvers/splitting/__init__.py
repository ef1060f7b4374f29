"""IRWA and ADAL, the subsolvers that need only products with the matrices, in three versions.

`irwa` and `adal`, which psqp runs, are compiled for `intervals` and take indefinite Hessians. The
`thesis-` and `block-` versions are `general`: they take any convex sets, iterate on a `stacked`
problem, take a `weighted_step`, and prove a `duality_gap`.
"""
