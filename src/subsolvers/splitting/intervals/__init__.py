"""IRWA and ADAL as psqp runs them: compiled, for rows and bounds that are intervals.

Each method gives every row a spring, a `factored` or `krylov` system balances those, and `stretch`
repeats that until the driver is needed.
"""
