"""When a run ends: the stopping test, the measurements behind it, and the limits."""
