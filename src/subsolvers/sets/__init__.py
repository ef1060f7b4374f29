"""The convex sets that a subproblem's rows and step must lie in.

`basic` has the sets that users name, and `product` joins them into one set of blocks.
"""
