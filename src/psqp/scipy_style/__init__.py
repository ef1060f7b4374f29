"""`minimize`, which speaks the language of `scipy.optimize.minimize`.

The other modules each translate one kind of its arguments.
"""
