"""The units of the variables, and the scaled problem on which the iteration works."""
