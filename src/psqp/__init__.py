"""A penalty-SQP solver for smooth constrained nonlinear programs."""
