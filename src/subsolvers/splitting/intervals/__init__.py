"""IRWA and ADAL as psqp runs them: compiled, for rows and bounds that are intervals.

Both methods solve

    min gᵀd + ½dᵀHd + Σ dist(A_i·d, [lower_i, upper_i])  over d within its bounds.

An iteration replaces each row's penalty by a quadratic, as `state` describes, and minimises the sum
by one linear solve in `factored` or `krylov`. `irwa_rows` or `adal_rows` then chooses the next
quadratics, `gap` measures the result, and `loop` repeats all that. The methods are those of
chapters 2 and 3 of Wang's thesis, with an adaptive weight for each row.
"""
