"""`minimize`, which speaks the language of `scipy.optimize.minimize`."""
