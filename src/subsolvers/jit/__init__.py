"""The machinery behind the decorators of `compiled`, which affects only speed and rounding."""
